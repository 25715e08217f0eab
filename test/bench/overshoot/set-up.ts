// What the set-ups of the overshoot benchmark share. Each other file here lists some of them.
import { once } from 'node:events';
import { createServer, type RequestListener } from 'node:http';
import { MIB } from '../../../shared/bytes.js';
import { download, type Download } from '../../support/download.js';
import type { Fleet, Master } from '../../support/fleet.js';
import type { Bench } from '../harness/bench.js';

export const QUOTA_BYTES = 10 * MIB;
export const FILE = Buffer.alloc(8 * MIB);

/** Each round of each set-up has a master, a folder and a port of its own. */
export interface Setting {
  bench: Bench;
  fleet: Fleet;
  master: Master;
  dir: string;
  /** Free, for the front end to listen on. */
  port: number;
  /** The `host:port` of a site that serves `/file` and `/empty`. */
  site: string;
  sitePort: number;
}

/** Downloads one of the site's paths through the front end. */
export type Get = (path: string) => Promise<Download>;

export interface SetUp {
  name: string;
  /** Outside programs. */
  needs?: string[];
  /**
   * What the ledger must hold at the end: the quota itself, with no byte delivered past it, or the
   * bodies that arrived and perhaps their heads.
   */
  ledger: 'quota' | 'received' | 'unchecked';
  start(setting: Setting): Promise<Get>;
}

export function direct(port: number): Get {
  return (path) => download(`http://127.0.0.1:${port}${path}`);
}

export function throughProxy(port: number, site: string): Get {
  return (path) => download(`http://127.0.0.1:${port}`, undefined, `http://${site}${path}`);
}

export const serveFile: RequestListener = (request, response) =>
  response.end(request.url!.startsWith('/empty') ? '' : FILE);

export async function serve(bench: Bench, port: number, listener: RequestListener) {
  const server = createServer(listener);
  await once(server.listen(port, '127.0.0.1'), 'listening');
  bench.defer(() => server.close().closeAllConnections());
}
