import { once } from 'node:events';
import { connect, isIP, type Socket, type NetConnectOpts } from 'node:net';
import { connect as connectTls } from 'node:tls';
import type { Endpoint } from '../../../shared/config/types.js';
import { ignoreError } from './client.js';

// Both give a connection that is fit for a tunnel. Once they resolve, `signal` has no effect.

const OPTIONS = { allowHalfOpen: true, keepAlive: true };

export async function dial(where: NetConnectOpts, signal: AbortSignal): Promise<Socket> {
  signal.throwIfAborted();
  return opened(connect({ ...OPTIONS, ...where }), 'connect', signal);
}

export async function dialTls({ host, port }: Endpoint, signal: AbortSignal): Promise<Socket> {
  const servername = isIP(host) ? undefined : host;
  return opened(connectTls({ ...OPTIONS, host, port, servername }), 'secureConnect', signal);
}

async function opened(socket: Socket, event: string, signal: AbortSignal): Promise<Socket> {
  try {
    await once(socket.on('error', ignoreError), event, { signal });
    return socket.setNoDelay(true);
  } catch (error) {
    socket.destroy();
    throw error;
  }
}
