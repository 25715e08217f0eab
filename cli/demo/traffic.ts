import { randomInt } from 'node:crypto';
import { once } from 'node:events';
import { createServer, type IncomingMessage, type ServerResponse, get } from 'node:http';
import type { AddressInfo } from 'node:net';
import { Readable } from 'node:stream';
import { setTimeout as pause } from 'node:timers/promises';
import { GIB, KIB, MIB } from '../../shared/bytes.js';
import type { Cancel } from '../../shared/clock.js';

type Visit = readonly [uid: string, host: string, kib: number];

/** These visits take carol and grace to their limits, and dave past the limit of the shadow rule. */
const FIRST_VISITS: readonly Visit[] = [
  ['carol', 'eu.video.example', 3072],
  ['dave', 'files.example', 5120],
  ['bob', 'eu.video.example', 4096],
  ['erin', 'blog.example', 512],
  ['grace', 'files.example', 4096],
];

/** Each size here is a maximum. No visit is ann's, because the guide leaves her to the user. */
const LATER_VISITS: readonly Visit[] = [
  ['bob', 'eu.video.example', 512],
  ['bob', 'blog.example', 32],
  ['carol', 'us.video.example', 256],
  ['dave', 'files.example', 256],
  ['erin', 'us.video.example', 384],
  ['erin', 'files.example', 8],
  ['frank', 'blog.example', 64],
  ['frank', 'ads.example', 16],
];

const PAUSE_MS = 500;
/** These visits take about an hour, so that a forgotten demo goes quiet. */
const MAX_VISITS = 7200;

/** The sample users' traffic gives the dashboard something to show. */
export function startTraffic(proxyPorts: readonly number[]): Cancel {
  const controller = new AbortController();
  const { signal } = controller;
  const visit = ([uid, host, kib]: Visit): Promise<unknown> =>
    new Promise((over) => {
      const url = `http://127.0.0.1:${pick(proxyPorts)}/${kib}k?uid=${uid}`;
      // Some visits are meant to be refused or cut, so an error is no fault.
      get(url, { headers: { host }, agent: false, signal }, (response) => response.resume())
        .on('error', over)
        .on('close', over);
    });
  const run = async (): Promise<void> => {
    for (const one of FIRST_VISITS) await visit(one);
    for (let i = 0; i < MAX_VISITS; i++) {
      await pause(PAUSE_MS, undefined, { signal });
      const [uid, host, kib] = pick(LATER_VISITS);
      await visit([uid, host, 1 + randomInt(kib)]);
    }
  };
  // The loop rejects only when it is aborted.
  run().catch(() => {});
  return () => controller.abort();
}

function pick<Item>(items: readonly Item[]): Item {
  return items[randomInt(items.length)]!;
}

const SUFFIXES: Record<string, number> = { '': 1, k: KIB, m: MIB, g: GIB };
const BLOCK = Buffer.alloc(64 * KIB, 'A sample file, served through Weir.\n');
const HINT = 'This sample site serves a file of any size, such as /100k?uid=ann or /6m?uid=bob\n';

export async function startSite(): Promise<{ port: number; close(): void }> {
  const server = createServer(serve);
  await once(server.listen(0, '127.0.0.1'), 'listening');
  return {
    port: (server.address() as AddressInfo).port,
    close: () => server.close().closeAllConnections(),
  };
}

function serve(request: IncomingMessage, response: ServerResponse): void {
  const size = /^\/(\d{1,6})([kmg]?)(?:\?|$)/.exec(request.url!.toLowerCase());
  response.setHeader('Content-Type', 'text/plain');
  if (!size) return void response.end(HINT);
  const bytes = Number(size[1]) * SUFFIXES[size[2]!]!;
  response.setHeader('Content-Length', bytes);
  Readable.from(blocks(request.method === 'HEAD' ? 0 : bytes)).pipe(response);
}

function* blocks(bytes: number): Generator<Buffer> {
  for (let left = bytes; left > 0; left -= BLOCK.length) yield BLOCK.subarray(0, left);
}
