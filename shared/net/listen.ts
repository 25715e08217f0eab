import type { Socket as UdpSocket } from 'node:dgram';
import { chmodSync, existsSync, lstatSync, renameSync, rmSync } from 'node:fs';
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

/** Sockets belong to the process, and so do these tables. `keyOf` gives their keys. */
const listening = new Map<string, Server | UdpSocket>();
const inherited = new Map<string, number>();

export function keyOf(where: SocketAddress, protocol: 'stream' | 'udp' = 'stream'): string {
  return `${protocol} ${formatSocketAddress(where)}`;
}

/** Starts a server, or fails with a message that names the directive to change. */
export async function listen(
  server: Server,
  where: SocketAddress,
  directive: string,
): Promise<void> {
  await openPort(keyOf(where), async (fd) => {
    if ('path' in where && fd === undefined) await listenOnPath(server, where.path, directive);
    else await bind(server, where, directive, fd);
    return server;
  });
}

/** `open` gets the descriptor that this process has inherited for the port, if there is one. */
export async function openPort<Opened extends Server | UdpSocket>(
  key: string,
  open: (fd: number | undefined) => Promise<Opened>,
): Promise<Opened> {
  const opened = await open(inherited.get(key));
  listening.set(key, opened);
  opened.once('close', () => listening.get(key) === opened && listening.delete(key));
  return opened;
}

export function listenerOf(key: string): Server | UdpSocket | undefined {
  return listening.get(key);
}

/** This leaves an address to other processes. The connections that were accepted here go on. */
export function stopAccepting(where: SocketAddress): void {
  const key = keyOf(where);
  const server = listening.get(key) as Server | undefined;
  if (!server?.listening) return;
  if (!('path' in where) || inherited.has(key) || !existsSync(where.path)) {
    return void server.close();
  }
  // Node removes the file of a Unix socket that it has bound, so it has another name meanwhile.
  const aside = `${where.path}.${process.pid}`;
  renameSync(where.path, aside);
  server.close();
  renameSync(aside, where.path);
}

export function descriptorOf(server: Server): number {
  return (server as Server & { _handle: { fd: number } })._handle.fd;
}

/** From now on these descriptors are used for their ports, and nothing is bound for them. */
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
