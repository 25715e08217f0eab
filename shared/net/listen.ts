import { chmodSync, existsSync, lstatSync, rmSync } from 'node:fs';
import { connect, type Server } from 'node:net';
import { dirname } from 'node:path';
import { codeOf, Failure, messageOf } from '../failure.js';
import { formatEndpoint, formatSocketAddress, type SocketAddress } from './address.js';

const BACKLOG = 4096;

const CAUSES: Record<string, string> = {
  EADDRINUSE: 'another program is using it',
  EADDRNOTAVAIL: 'this machine has no such address',
  EACCES: 'permission denied',
};

/** Sockets belong to the process, and so do these tables. Their keys are formatted addresses. */
const listening = new Map<string, Server>();
const inherited = new Map<string, number>();

/** Starts a server, or fails with a message that names the directive to change. */
export async function listen(
  server: Server,
  where: SocketAddress,
  directive: string,
): Promise<void> {
  const key = formatSocketAddress(where);
  if ('path' in where && !inherited.has(key)) await listenOnPath(server, where.path, directive);
  else await bind(server, where, directive, inherited.get(key));
  listening.set(key, server);
  server.once('close', () => listening.get(key) === server && listening.delete(key));
}

/** A child process that inherits these descriptors can accept on the same addresses. */
export function descriptorsOf(addresses: readonly SocketAddress[]): Record<string, number> {
  const keys = addresses.map(formatSocketAddress);
  return Object.fromEntries(keys.map((key) => [key, descriptorOf(listening.get(key)!)]));
}

/** The connections that this process has already accepted go on. */
export function stopAccepting(): void {
  for (const server of listening.values()) if (server.listening) server.close();
}

export function descriptorOf(server: Server): number {
  return (server as Server & { _handle: { fd: number } })._handle.fd;
}

/** From now on `listen` uses these descriptors for their addresses, and binds nothing for them. */
export function inheritSockets(descriptors: Record<string, number>): void {
  for (const [key, fd] of Object.entries(descriptors)) inherited.set(key, fd);
}

export function listenFailure(place: string, directive: string, error: unknown): Failure {
  const cause = CAUSES[codeOf(error) ?? ''] ?? messageOf(error);
  return new Failure(`cannot listen on ${place} (${directive}): ${cause}`);
}

function bind(server: Server, where: SocketAddress, directive: string, fd?: number): Promise<void> {
  return new Promise((resolve, reject) => {
    const failed = (error: Error): void => {
      const place = 'path' in where ? where.path : formatEndpoint(where);
      reject(listenFailure(place, directive, error));
    };
    server.once('error', failed);
    // Node takes the backlog for a descriptor only from the second argument.
    server.listen(fd === undefined ? where : { fd }, BACKLOG, () => {
      server.off('error', failed);
      resolve();
    });
  });
}

/**
 * Listens on a Unix socket, in place of one that a killed agent left behind. A proxy's workers run
 * as another user, so anyone may connect, as on loopback; the folder's mode can narrow that.
 */
async function listenOnPath(server: Server, path: string, directive: string): Promise<void> {
  const failure = (cause: string): Failure =>
    new Failure(`cannot listen on ${path} (${directive}): ${cause}`);
  if (!existsSync(dirname(path))) throw failure('its folder is missing, or closed to this user');
  if (existsSync(path)) {
    if (!lstatSync(path).isSocket()) throw failure('a file that is not a socket is in the way');
    try {
      if (await isAbandoned(path)) rmSync(path, { force: true });
    } catch (error) {
      throw failure(`the old socket there can't be removed (${codeOf(error)})`);
    }
  }
  await bind(server, { path }, directive);
  chmodSync(path, 0o666);
}

/** Only a refusal proves that nobody listens: a busy server's full backlog gives EAGAIN. */
function isAbandoned(path: string): Promise<boolean> {
  return new Promise((resolve) => {
    const probe = connect(path, () => {
      probe.destroy();
      resolve(false);
    });
    probe.on('error', (error) => resolve(codeOf(error) === 'ECONNREFUSED'));
  });
}
