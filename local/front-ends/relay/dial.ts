import type { LookupAddress } from 'node:dns';
import { isIP, type Socket } from 'node:net';
import { connect as connectTls } from 'node:tls';
import type { Endpoint, SocketAddress } from '../../../shared/config/types.js';
import { connectOnce, connectToHost, whenOpen } from '../../../shared/net/connect.js';

// Both functions return a connection that is fit for a tunnel. After that, `signal` has no effect.

const OPTIONS = { allowHalfOpen: true, keepAlive: true, noDelay: true };

/** Given `addresses`, it connects to one of those and does not look the host up. */
export function dial(
  where: SocketAddress,
  signal: AbortSignal,
  addresses?: readonly LookupAddress[],
): Promise<Socket> {
  if ('path' in where) return connectOnce({ ...OPTIONS, path: where.path }, signal);
  return connectToHost({ ...OPTIONS, host: where.host, port: where.port }, signal, addresses);
}

export async function dialTls(where: Endpoint, signal: AbortSignal): Promise<Socket> {
  const { host } = where;
  const servername = isIP(host) ? undefined : host;
  const socket = await dial(where, signal);
  return whenOpen(connectTls({ ...OPTIONS, socket, host, servername }), 'secureConnect', signal);
}
