import { join } from 'node:path';
import { V2RayEdge } from '../../support/v2ray.js';
import { direct, type Setting, type SetUp } from './set-up.js';
import type { SteadySetUp } from './steady.js';

async function start({ bench, fleet, master, dir, sitePort }: Setting, config: string) {
  const edge = new V2RayEdge(join(dir, 'v2ray'));
  bench.defer(() => edge.stop());
  const emails = ['spender', 'other'];
  await edge.start(fleet, master, emails, config);
  const [spender, other] = await edge.tunnels(emails.map((email) => ({ email, port: sitePort })));
  return { spender: direct(spender), other: direct(other) };
}

export const V2RAY: SetUp[] = ['', 'live_cut 1'].map((config) => ({
  name: config ? 'V2Ray with live_cut' : 'V2Ray',
  needs: ['v2ray'],
  // V2Ray also counts what lay in its buffers when a connection ended.
  ledger: 'unchecked',
  start: async (setting) => (await start(setting, config)).spender,
}));

export const STEADY_V2RAY: SteadySetUp = {
  name: 'V2Ray with live_cut',
  needs: ['v2ray'],
  edges: 2,
  start: (setting) => start(setting, 'live_cut 1'),
};
