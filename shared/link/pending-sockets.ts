import type { Socket } from 'node:net';

const MAX_PENDING = 1024;
const GREETING_DEADLINE_MS = 10_000;

/**
 * These sockets have not authenticated yet. When there are too many the oldest is dropped, so that
 * idle connections can't keep out a peer, which needs only a moment to authenticate.
 */
export class PendingSockets {
  /** Sockets are keyed by address, which a TLS socket shares with the one that it wraps. */
  private readonly waiting = new Map<string, { socket: Socket; deadline: NodeJS.Timeout }>();

  constructor(
    private readonly capacity = MAX_PENDING,
    private readonly deadlineMs = GREETING_DEADLINE_MS,
  ) {}

  add(socket: Socket): void {
    const key = keyOf(socket);
    this.drop(key);
    const [oldest] = this.waiting.keys();
    if (oldest !== undefined && this.waiting.size >= this.capacity) this.drop(oldest);
    this.waiting.set(key, { socket, deadline: setTimeout(() => this.drop(key), this.deadlineMs) });
    socket.once('close', () => {
      if (this.waiting.get(key)?.socket === socket) this.remove(key);
    });
  }

  release(socket: Socket): void {
    this.remove(keyOf(socket));
  }

  dropAll(): void {
    for (const key of this.waiting.keys()) this.drop(key);
  }

  private drop(key: string): void {
    this.waiting.get(key)?.socket.destroy();
    this.remove(key);
  }

  private remove(key: string): void {
    clearTimeout(this.waiting.get(key)?.deadline);
    this.waiting.delete(key);
  }
}

function keyOf(socket: Socket): string {
  return `${socket.remoteAddress} ${socket.remotePort} ${socket.localAddress}`;
}
