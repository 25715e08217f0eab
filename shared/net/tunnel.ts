import { lookup } from 'node:dns/promises';
import { request, type IncomingMessage } from 'node:http';
import { connect, type Socket } from 'node:net';
import { unescape } from 'node:querystring';
import { SocksClient } from 'socks';
import { codeOf, Failure, messageOf } from '../failure.js';
import { type Endpoint, formatEndpoint } from './address.js';

const MAX_SOCKS_FIELD_BYTES = 255;

interface Proxy extends Endpoint {
  readonly scheme: string;
  readonly login?: { readonly userId: string; readonly password: string };
}

const SCHEMES: Record<string, { port: number; ask: typeof askHttp } | undefined> = {
  'http:': { port: 80, ask: askHttp },
  'socks5:': { port: 1080, ask: askSocks },
  'socks5h:': { port: 1080, ask: askSocks },
};

/**
 * A connection to `target` through the proxy at `via`. As in curl, `socks5:` resolves names here,
 * while `socks5h:` and `http:` leave that to the proxy. A failure names the proxy, never its login.
 *
 * The socket allows half-open use, and holds any early bytes until it is read. The caller owes it
 * an error listener, and owes `signal` a deadline; once this resolves, `signal` has no effect.
 */
export async function openTunnel(
  via: string,
  target: Endpoint,
  signal?: AbortSignal,
): Promise<Socket> {
  signal?.throwIfAborted();
  const url = URL.canParse(via) ? new URL(via) : undefined;
  const scheme = SCHEMES[url?.protocol ?? ''];
  if (!url?.hostname || !scheme) {
    throw new Failure('a proxy must be an http://, socks5:// or socks5h:// URL');
  }
  const proxy = proxyAt(url, scheme.port);
  const socket = connect({
    host: proxy.host,
    port: proxy.port,
    noDelay: true,
    allowHalfOpen: true,
  });
  let abort = (): void => {};
  try {
    await new Promise<void>((resolve, reject) => {
      abort = () => reject(signal?.reason);
      signal?.addEventListener('abort', abort);
      socket.on('error', reject).once('end', () => reject(new Error('it closed the connection')));
      socket.once('connect', () => void scheme.ask(socket, proxy, target).then(resolve, reject));
    });
    return socket;
  } catch (error) {
    socket.destroy();
    signal?.throwIfAborted();
    // Only the text is passed on: the errors of `socks` carry their options, password included.
    const cause = codeOf(error) === 'ECONNREFUSED' ? 'connection refused' : messageOf(error);
    throw new Failure(
      `no tunnel to ${formatEndpoint(target)} through the proxy ${formatEndpoint(proxy)}: ${cause}`,
    );
  } finally {
    signal?.removeEventListener('abort', abort);
  }
}

function proxyAt(url: URL, defaultPort: number): Proxy {
  const login = { userId: unescape(url.username), password: unescape(url.password) };
  return {
    scheme: url.protocol,
    host: url.hostname.replace(/^\[(.*)\]$/, '$1'),
    port: url.port ? Number(url.port) : defaultPort,
    login: login.userId || login.password ? login : undefined,
  };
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
        if (statusCode < 200 || statusCode > 299) {
          const hint = statusCode === 407 ? '; check the user name and password in its URL' : '';
          return reject(new Error(`it answered ${statusCode}${hint}`));
        }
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
