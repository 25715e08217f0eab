import { lookup } from 'node:dns/promises';
import { request, type IncomingMessage } from 'node:http';
import type { Socket } from 'node:net';
import { unescape } from 'node:querystring';
import { SocksClient } from 'socks';
import { codeOf, Failure, messageOf } from '../failure.js';
import { formatEndpoint, type Endpoint } from './address.js';
import { connectToHost } from './connect.js';

export const MAX_SOCKS_FIELD_BYTES = 255;

export interface Proxy extends Endpoint {
  readonly scheme: string;
  readonly login?: { readonly userId: string; readonly password: string };
}

const DEFAULT_PORTS: Record<string, number | undefined> = {
  'http:': 80,
  'socks5:': 1080,
  'socks5h:': 1080,
};

/** The message names the proxy that failed, but never its login. */
export class TunnelError extends Failure {
  constructor(
    message: string,
    /** This is the index of that proxy in its route. */
    readonly hop: number,
    /** If this is true, the proxy works, but would not or could not connect any further. */
    readonly refused: boolean,
  ) {
    super(message);
  }
}

class Refused extends Error {}

export function parseProxy(text: string): Proxy {
  const url = URL.canParse(text) ? new URL(text) : undefined;
  const defaultPort = DEFAULT_PORTS[url?.protocol ?? ''];
  if (!url?.hostname || !defaultPort) {
    throw new Failure('a proxy must be an http://, socks5:// or socks5h:// URL');
  }
  const login = { userId: unescape(url.username), password: unescape(url.password) };
  return {
    scheme: url.protocol,
    host: url.hostname.replace(/^\[(.*)\]$/, '$1'),
    port: url.port ? Number(url.port) : defaultPort,
    login: login.userId || login.password ? login : undefined,
  };
}

/** Works like `tunnelThrough`, for the one proxy whose URL is `via`. */
export async function openTunnel(
  via: string,
  target: Endpoint,
  signal: AbortSignal = new AbortController().signal,
): Promise<Socket> {
  return tunnelThrough([parseProxy(via)], target, signal);
}

/**
 * Connects to `target` through each proxy of `route` in turn, and calls `onAsk` before it asks one.
 * As in curl, `socks5:` resolves names here, while `socks5h:` and `http:` leave that to the proxy.
 *
 * The socket allows half-open use, and holds any early bytes until it is read. The caller must give
 * `signal` a deadline. Once this resolves, `signal` has no effect.
 */
export async function tunnelThrough(
  route: readonly Proxy[],
  target: Endpoint,
  signal: AbortSignal,
  onAsk: (hop: number) => void = () => {},
): Promise<Socket> {
  let socket: Socket | undefined;
  let hop = 0;
  try {
    const { host, port } = route[0]!;
    socket = await connectToHost({ host, port, noDelay: true, allowHalfOpen: true }, signal);
    for (; hop < route.length; hop++) {
      onAsk(hop);
      await ask(socket, route[hop]!, route[hop + 1] ?? target, signal);
    }
    return socket;
  } catch (error) {
    socket?.destroy();
    signal.throwIfAborted();
    // Only the text is passed on: the errors of `socks` carry their options, password included.
    const cause = codeOf(error) === 'ECONNREFUSED' ? 'connection refused' : messageOf(error);
    const [proxy, next] = [route[hop]!, route[hop + 1] ?? target].map(formatEndpoint);
    const refused = error instanceof Refused || cause.includes('proxy rejected connection');
    throw new TunnelError(
      `no tunnel to ${next} through the proxy ${proxy}: ${cause}`,
      hop,
      refused,
    );
  }
}

async function ask(
  socket: Socket,
  proxy: Proxy,
  next: Endpoint,
  signal: AbortSignal,
): Promise<void> {
  signal.throwIfAborted();
  let fail: (error: unknown) => void;
  const aborted = (): void => fail(signal.reason);
  const ended = (): void => fail(new Error('it closed the connection'));
  try {
    await new Promise<void>((resolve, reject) => {
      fail = reject;
      signal.addEventListener('abort', aborted);
      socket.on('error', fail).on('end', ended);
      if (socket.readableEnded || socket.destroyed) return ended();
      (proxy.scheme === 'http:' ? askHttp : askSocks)(socket, proxy, next).then(resolve, reject);
    });
  } finally {
    signal.removeEventListener('abort', aborted);
    socket.off('error', fail!).off('end', ended);
  }
}

function askHttp(socket: Socket, { login }: Proxy, target: Endpoint): Promise<void> {
  const authority = formatEndpoint(target);
  const headers: Record<string, string> = { Host: authority, Connection: 'keep-alive' };
  if (login) {
    const pair = Buffer.from(`${login.userId}:${login.password}`);
    headers['Proxy-Authorization'] = `Basic ${pair.toString('base64')}`;
  }
  return new Promise((resolve, reject) => {
    request({ method: 'CONNECT', path: authority, headers, createConnection: () => socket })
      .on('connect', ({ statusCode = 0 }: IncomingMessage, _socket, early: Buffer) => {
        if (statusCode === 407) {
          return reject(new Error('it answered 407; check the user name and password in its URL'));
        }
        if (statusCode < 200 || statusCode > 299)
          return reject(new Refused(`it answered ${statusCode}`));
        if (early.length > 0) socket.unshift(early);
        resolve();
      })
      .on('error', reject)
      .end();
  });
}

async function askSocks(socket: Socket, proxy: Proxy, target: Endpoint): Promise<void> {
  const fields = [target.host, proxy.login?.userId ?? '', proxy.login?.password ?? ''];
  if (fields.some((field) => Buffer.byteLength(field) > MAX_SOCKS_FIELD_BYTES)) {
    throw new Error(`SOCKS5 takes names and passwords of up to ${MAX_SOCKS_FIELD_BYTES} bytes`);
  }
  const host = proxy.scheme === 'socks5:' ? (await lookup(target.host)).address : target.host;
  await SocksClient.createConnection({
    command: 'connect',
    proxy: { type: 5, host: proxy.host, port: proxy.port, ...proxy.login },
    destination: { host, port: target.port },
    existing_socket: socket,
  });
  await holdEarlyBytes(socket);
}

/** A turn after it succeeds, `socks` emits any early bytes and resumes, listened to or not. */
function holdEarlyBytes(socket: Socket): Promise<void> {
  const early: Buffer[] = [];
  const keep = (chunk: Buffer): void => void early.push(chunk);
  return new Promise((resolve) => {
    socket.on('data', keep).once('resume', () => {
      // Null, unlike a pause, lets the caller's first data listener start the flow.
      Object.assign(socket.off('data', keep), { readableFlowing: null });
      if (early.length > 0) socket.unshift(Buffer.concat(early));
      resolve();
    });
  });
}
