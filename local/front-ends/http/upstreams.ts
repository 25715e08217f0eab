import type { Socket } from 'node:net';
import { KIB } from '../../../shared/bytes.js';
import { ignoreError } from '../relay/client.js';
import { readDirectly } from '../relay/direct.js';

/** An idle connection is closed after one or two sweeps, before the 5 s that many servers allow. */
const IDLE_SWEEP_MS = 2_000;
const MAX_IDLE_CONNECTIONS = 1024;

const sharedRead = Buffer.allocUnsafeSlow(64 * KIB);

export type Connect = (origin: string, signal: AbortSignal) => Promise<Socket>;

/** Whoever is using an upstream connection. */
export interface UpstreamReader {
  /** `bytes` are overwritten once this returns. */
  received(bytes: Buffer): void;
  /** Without an error, the upstream closed in good order. */
  closed(error: Error | undefined): void;
}

/** One connection to an HTTP server. While it has no reader, anything from the server ends it. */
export class Upstream {
  readonly socket: Socket;
  reader: UpstreamReader | undefined;
  /** The sweep after which it last became idle. */
  idleSince = 0;

  constructor(connected: Socket) {
    const moved = readDirectly(connected, {
      buffer: sharedRead,
      callback: (length) => {
        this.received(sharedRead.subarray(0, length));
        return true;
      },
    });
    this.socket = moved?.socket ?? connected.on('data', this.received);
    this.socket.on('error', ignoreError).on('error', this.closed).on('end', this.closed).resume();
  }

  /** Gives the socket up to a tunnel, with `early` as its next bytes. */
  detach(early: Buffer): Socket {
    const { socket } = this;
    socket.pause().off('data', this.received).off('error', this.closed).off('end', this.closed);
    if (early.length > 0) socket.unshift(Buffer.from(early));
    return socket;
  }

  private readonly received = (bytes: Buffer): void => {
    if (this.reader) this.reader.received(bytes);
    else if (!this.socket.writableEnded) this.socket.destroy();
    // The connection is being closed, and what was sent on it must arrive first.
    else this.socket.pause();
  };

  private readonly closed = (error?: Error): void => {
    this.socket.destroy();
    this.reader?.closed(error);
  };
}

/** Connections to any number of origins, kept alive between requests. */
export class Upstreams {
  private readonly idle = new Map<string, Upstream[]>();
  private readonly sweeper = setInterval(() => this.sweep(), IDLE_SWEEP_MS).unref();
  private idleCount = 0;
  private sweeps = 0;

  constructor(private readonly connect: Connect) {}

  /** Takes the most recently used connection, so that the surplus ones stay idle and expire. */
  takeIdle(origin: string): Upstream | undefined {
    const waiting = this.idle.get(origin);
    for (let upstream; (upstream = waiting?.pop());) {
      this.idleCount--;
      if (!upstream.socket.destroyed) return upstream;
    }
    return undefined;
  }

  async open(origin: string, signal: AbortSignal): Promise<Upstream> {
    return new Upstream(await this.connect(origin, signal));
  }

  /** The connection must be between messages, and not paused. */
  keep(origin: string, upstream: Upstream): void {
    if (this.idleCount >= MAX_IDLE_CONNECTIONS) return void upstream.socket.destroy();
    upstream.idleSince = this.sweeps;
    this.idleCount++;
    if (!this.idle.get(origin)?.push(upstream)) this.idle.set(origin, [upstream]);
  }

  async close(): Promise<void> {
    clearInterval(this.sweeper);
    this.sweeps = Infinity;
    this.sweep();
  }

  private sweep(): void {
    for (const [origin, waiting] of this.idle) {
      while (waiting[0] && waiting[0].idleSince < this.sweeps) {
        waiting.shift()!.socket.destroy();
        this.idleCount--;
      }
      if (waiting.length === 0) this.idle.delete(origin);
    }
    this.sweeps++;
  }
}
