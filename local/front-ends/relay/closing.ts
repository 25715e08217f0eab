import type { Socket } from 'node:net';
import { TLSSocket } from 'node:tls';
import type { Client, Stage } from './client.js';
import type { Timeouts } from './timeouts.js';

/**
 * Closes a client's connection so that all that was written arrives. A socket closed with input
 * unread sends a reset, and that throws away whatever the kernel has not yet delivered. So Weir
 * closes only its own side, and discards input until the client closes too.
 *
 * `reset` is for a response that would look complete after an orderly close. The kernel does
 * not tell when the last byte has arrived, so the reset just comes a while later.
 */
export function closeGently(client: Client, how: 'end' | 'reset' = 'end'): void {
  client.closing = true;
  client.enter(new Closing(client, how));
  if (how === 'end') client.socket.end();
  client.socket.resume();
}

class Closing implements Stage {
  private flushed = false;

  constructor(
    private readonly client: Client,
    private readonly how: 'end' | 'reset',
  ) {}

  tick(): void {
    const { client } = this;
    const { socket, listener } = client;
    const { stallMs, lingerMs, flushMs } = listener.timeouts;
    if (!this.flushed && socket.writableLength === 0) {
      this.flushed = true;
      client.idleMs = 0;
    }
    const graceMs = this.how === 'reset' || listener.draining ? flushMs : lingerMs;
    if (client.idleMs <= (this.flushed ? graceMs : stallMs)) return;
    // TLS shows an incomplete stream by a close without `close_notify`. A Unix socket has no reset.
    const canReset = !(socket instanceof TLSSocket) && 'port' in listener.config.listen;
    if (this.how === 'end' || !canReset) socket.destroy();
    else socket.resetAndDestroy();
  }

  cut(): void {}
  abandon(): void {}
}

/** Closes an upstream's connection once the bytes spent on it have had time to arrive. */
export function closeUpstream(upstream: Socket, { stallMs, flushMs }: Timeouts): void {
  if (upstream.destroyed) return;
  const destroyAfter = (delayMs: number): void => {
    const timer = setTimeout(() => upstream.destroy(), delayMs).unref();
    upstream.once('close', () => clearTimeout(timer));
  };
  destroyAfter(stallMs);
  upstream.unref().end(() => destroyAfter(flushMs));
}
