import { once } from 'node:events';
import { request } from 'node:http';
import { type ClientHttp2Session, connect } from 'node:http2';
import type { Socket } from 'node:net';
import type { Download } from './download.js';

/** Downloads a path as one stream of an HTTP/2 connection, and says how much arrived even if it was cut. */
export function downloadStream(session: ClientHttp2Session, path: string) {
  return new Promise<Download>((resolve) => {
    const stream = session.request({ ':path': path });
    let [status, bytes, length] = [0, 0, 0];
    stream.on('response', (headers) => {
      status = Number(headers[':status']);
      length = Number(headers['content-length'] ?? 0);
    });
    stream.on('data', (chunk: Buffer) => (bytes += status === 200 ? chunk.length : 0));
    stream.on('error', () => {});
    stream.on('close', () =>
      resolve({ status, bytes, complete: !stream.rstCode && status > 0 && bytes >= length }),
    );
  });
}

export function connectHttp2(url: string, options?: Parameters<typeof connect>[1]) {
  return connect(url, options as object).on('error', () => {});
}

/** HTTP/2 to `site`, inside a CONNECT tunnel through the forward proxy on `port`. */
export async function tunnelHttp2(port: number, site: string, headers = {}) {
  const asked = request({ host: '127.0.0.1', port, method: 'CONNECT', path: site, headers }).end();
  const [, socket, early] = (await once(asked, 'connect')) as [unknown, Socket, Buffer];
  socket.unshift(early);
  return connectHttp2(`http://${site}`, { createConnection: () => socket } as never);
}
