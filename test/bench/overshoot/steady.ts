// A proxy that is cut from outside passes a quota by some time's worth of traffic, so these set-ups
// are measured with streams of a steady speed.
import { KIB, MIB } from '../../../shared/bytes.js';
import { totalBytes } from '../../support/download.js';
import { Fleet } from '../../support/fleet.js';
import { freePort } from '../../support/ports.js';
import { streamSite } from '../../support/streams.js';
import { until } from '../../support/wait.js';
import { Bench } from '../harness/bench.js';
import { type Get, serve, type Setting } from './set-up.js';

const STREAMS = 16;
const STREAM_KIB_A_SECOND = 1024;
const QUOTA_BYTES = 32 * MIB;
/** The other user's download lasts three seconds, and so is running when the streams are cut. */
const OTHER_BYTES = 3 * MIB;

export interface SteadySetUp {
  name: string;
  needs: string[];
  /** It is started this many times, for one master. */
  edges: number;
  /** It gives a way to download for each of two users. */
  start(setting: Setting): Promise<{ spender: Get; other: Get }>;
}

async function overshootSeconds(bench: Bench, setUp: SteadySetUp, sitePort: number) {
  const part = new Bench(bench.quick);
  bench.defer(() => part.close());
  const fleet = new Fleet();
  part.defer(() => fleet.close());
  const rules = `* * CHECK 0 1h ${QUOTA_BYTES} - -`;
  const master = await fleet.master({ rules, config: 'count download' });
  const edges: Awaited<ReturnType<SteadySetUp['start']>>[] = [];
  for (let count = 0; count < setUp.edges; count++) {
    const [dir, port, site] = [part.scratch(), await freePort(), `127.0.0.1:${sitePort}`];
    const edge = await setUp.start({ bench: part, fleet, master, dir, port, site, sitePort });
    await until('the front end', async () => (await edge.other('/empty')).status === 200);
    edges.push(edge);
  }
  const path = `/stream/${STREAM_KIB_A_SECOND}`;
  const [other, ...streams] = await Promise.all([
    edges[0].other(`${path}/${OTHER_BYTES}`),
    // A stream that is never cut ends after ten seconds.
    ...Array.from({ length: STREAMS }, (_, place) =>
      edges[place % edges.length].spender(`${path}/${10 * MIB}`),
    ),
  ]);
  await part.close();
  if (other.bytes !== OTHER_BYTES) throw new Error(`${setUp.name} cut the other user`);
  return (totalBytes(streams) - QUOTA_BYTES) / (STREAMS * STREAM_KIB_A_SECOND * KIB);
}

export async function measureSteady(bench: Bench, setUps: SteadySetUp[]) {
  const sitePort = await freePort();
  await serve(bench, sitePort, streamSite);
  for (const setUp of setUps) {
    const { over } = await bench.rounds(
      { over: () => overshootSeconds(bench, setUp, sitePort) },
      3,
    );
    bench.figure(`${setUp.name}, steady streams`, over, 's of traffic', { atMost: 0.5 });
  }
}
