import { join } from 'node:path';
import { MIB } from '../../../shared/bytes.js';
import { Fleet } from '../../support/fleet.js';
import { STREAM_RULES, STREAMS, twoEdges } from '../../support/v2ray-streams.js';
import { V2RayEdge } from '../../support/v2ray.js';
import type { Bench } from '../harness/bench.js';
import { direct, type SetUp } from './set-up.js';

export const V2RAY: SetUp[] = ['', 'live_cut 1'].map((config) => ({
  name: config ? 'V2Ray with live_cut' : 'V2Ray',
  needs: ['v2ray'],
  // V2Ray also counts what lay in its buffers when a connection ended.
  ledger: 'unchecked',
  async start({ bench, fleet, master, dir, sitePort }) {
    const edge = new V2RayEdge(join(dir, 'v2ray'));
    bench.defer(() => edge.stop());
    await edge.start(fleet, master, ['ann'], config);
    const [port] = await edge.tunnels([{ email: 'ann', port: sitePort }]);
    return direct(port);
  },
}));

/** Steady streams on two edges, where the excess is told in seconds of their traffic. */
export async function v2rayStreams(bench: Bench) {
  const fleet = new Fleet();
  bench.defer(() => fleet.close());
  const master = await fleet.master({ rules: STREAM_RULES, config: 'count download' });
  const emails = ['first', 'second', 'third'];
  const { overshootBytes } = await twoEdges(fleet, master, emails, bench.defer);
  const { over } = await bench.rounds({ over: () => overshootBytes(emails.pop()!) }, 3);
  const seconds = over.map((bytes) => bytes / (STREAMS * MIB));
  bench.figure('V2Ray with live_cut, 16 × 1 MiB/s on two edges', seconds, 's', { atMost: 0.5 });
}
