import { writeSync } from 'node:fs';
import { Socket, type OnReadOpts, type SocketConstructorOpts } from 'node:net';
import { TLSSocket } from 'node:tls';

// Relaying through streams allocates a buffer for every read, which costs about two thirds of a
// tunnel's speed. Node's remedy, `onread`, is offered only for sockets that one connects oneself,
// so this file reaches into `net.Socket`. Where it finds something else, streams do the work.

interface Internals {
  _handle?: { readonly fd?: number; readonly useUserBuffer?: unknown } | null;
  _readableState?: { readonly ended?: boolean };
}

/**
 * Moves a connection to a new, paused `Socket` that reads by `onread`, and gives what the old one
 * had read ahead. The old one closes, with its listeners. Undefined if the socket can't be moved.
 */
export function readDirectly(
  old: Socket,
  onread: OnReadOpts,
): { socket: Socket; early: Buffer | undefined } | undefined {
  const internals = old as Internals;
  const handle = internals._handle;
  const settled = old.writable && old.writableLength === 0;
  if (old instanceof TLSSocket || !handle?.useUserBuffer || !settled) return undefined;
  if (internals._readableState?.ended !== false) return undefined;
  // Without a size, Node 26 gives only the first of the buffered pieces.
  const early = (old.read(old.readableLength) as Buffer | null) ?? undefined;
  internals._handle = null;
  old.destroy();
  const options = { handle, onread, allowHalfOpen: true } as SocketConstructorOpts;
  return { socket: new Socket(options).pause(), early };
}

/**
 * Hands the kernel as much of `bytes` as it takes at once, and returns that count. Unlike
 * `socket.write` it keeps no reference, so the buffer is free for the next read of any socket.
 */
export function writeDirectly(socket: Socket, bytes: Buffer): number {
  const fd = socket instanceof TLSSocket ? -1 : ((socket as Internals)._handle?.fd ?? -1);
  if (fd < 0 || socket.writableLength > 0) return 0;
  try {
    return writeSync(fd, bytes);
  } catch {
    // A full buffer or a broken connection: the ordinary write that follows deals with both.
    return 0;
  }
}
