// Steady downloads through two V2Ray edges with live_cut.
import { once } from 'node:events';
import { createServer } from 'node:http';
import { join } from 'node:path';
import { MIB } from '../../shared/bytes.js';
import { download, totalBytes } from './download.js';
import type { Fleet, Master } from './fleet.js';
import { freePort } from './ports.js';
import { streamSite } from './streams.js';
import { until } from './wait.js';
import { V2RayEdge } from './v2ray.js';

export const STREAMS = 16;
export const STREAM_QUOTA_BYTES = 32 * MIB;
/** The master must also have `count download`. */
export const STREAM_RULES = '* * CHECK 0 1h 32m - -\nrich * CHECK 0 100g - -';

/** A download that goes on until someone ends it. */
export function stream(port: number, kibPerSecond: number) {
  const state = { bytes: 0, ended: false };
  void download(`http://127.0.0.1:${port}/stream/${kibPerSecond}`, (bytes) => (state.bytes = bytes))
    .catch(() => {})
    .finally(() => (state.ended = true));
  return state;
}

/** Waits until more has arrived, and throws if the stream ends instead. */
export async function goesOn(state: ReturnType<typeof stream>) {
  const goal = state.bytes + 65_536;
  await until('the stream to go on', () => state.bytes >= goal || state.ended);
  if (state.ended) throw new Error('A stream has ended that should go on.');
}

/** Both edges have the user `rich` and the `emails`. */
export async function twoEdges(
  fleet: Fleet,
  master: Master,
  emails: string[],
  defer: (stop: () => unknown) => void,
) {
  const [site, sitePort] = [createServer(streamSite), await freePort()];
  await once(site.listen(sitePort, '127.0.0.1'), 'listening');
  defer(() => site.close().closeAllConnections());
  const edges = ['a', 'b'].map((name) => new V2RayEdge(join(fleet.dir, `v2ray-${name}`)));
  for (const edge of edges) defer(() => edge.stop());
  await Promise.all(
    edges.map((edge) => edge.start(fleet, master, ['rich', ...emails], 'live_cut 1')),
  );

  /** Gives the bytes past the user's quota. It throws if the download of `rich` does not go on. */
  async function overshootBytes(email: string) {
    const routes = [email, 'rich'].map((one) => ({ email: one, port: sitePort }));
    const ports = await Promise.all(edges.map((edge) => edge.tunnels(routes)));
    const others = ports.map(([, port]) => stream(port, 256));
    await Promise.all(others.map(goesOn));
    const downloads = await Promise.all(
      Array.from({ length: STREAMS }, (_, index) =>
        download(`http://127.0.0.1:${ports[index % 2][0]}/stream/1024`),
      ),
    );
    await Promise.all(others.map(goesOn));
    return totalBytes(downloads) - STREAM_QUOTA_BYTES;
  }

  return { edges, sitePort, overshootBytes };
}
