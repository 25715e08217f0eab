import type { Socket } from 'node:net';
import { KIB } from '../../../shared/bytes.js';
import { readDirectly } from '../relay/direct.js';

const sharedRead = Buffer.allocUnsafeSlow(64 * KIB);

/**
 * This reads an HTTP connection, into one buffer for all where it can, until a tunnel takes it
 * over.
 */
export class SocketReader {
  /** This socket replaces the one that was given. It is paused at first. */
  readonly socket: Socket;
  /** The given socket had already read these bytes, so they do not come through `received`. */
  readonly early: Buffer | undefined;
  detached = false;

  /** The bytes that `received` is given are overwritten once it returns. */
  constructor(
    connected: Socket,
    private readonly received: (bytes: Buffer) => void,
  ) {
    const moved = readDirectly(connected, {
      buffer: sharedRead,
      callback: (length) => {
        const bytes = sharedRead.subarray(0, length);
        if (this.detached) return this.socket.push(Buffer.from(bytes));
        received(bytes);
        return true;
      },
    });
    this.socket = moved?.socket ?? connected.pause().on('data', received);
    this.early = moved?.early;
  }

  /** This makes the socket an ordinary paused stream, whose next bytes are `unread`. */
  detach(unread: Buffer | undefined): Socket {
    this.detached = true;
    this.socket.pause().off('data', this.received);
    if (unread?.length) this.socket.unshift(Buffer.from(unread));
    // A stream reads ahead while it is paused, and so notices a peer that has gone.
    this.socket.read(0);
    return this.socket;
  }
}
