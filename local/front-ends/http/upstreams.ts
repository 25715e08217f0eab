import type { Socket } from 'node:net';
import { ignoreError } from '../relay/client.js';
import { SocketReader } from './socket-reader.js';

/** An idle connection is closed after one or two sweeps, before the 5 s that many servers allow. */
const IDLE_SWEEP_MS = 2_000;
const MAX_IDLE_CONNECTIONS = 1024;
const MAX_LOGGED_IN_CONNECTIONS = 4;

export type Connect = (origin: string, signal: AbortSignal) => Promise<Socket>;

/** Whoever is using an upstream connection. None of these methods may throw. */
export interface UpstreamReader {
  /** `bytes` are overwritten once this returns. */
  received(bytes: Buffer): void;
  /** The upstream takes no more bytes. Its response may still be read. */
  writeFailed(): void;
  /** Without an error, the upstream closed in good order. */
  closed(error: Error | undefined): void;
}

/** While a connection to an HTTP server has no reader, anything from the server ends it. */
export class Upstream {
  readonly socket: Socket;
  reader: UpstreamReader | undefined;
  idleSinceMs = 0;
  private readonly input: SocketReader;

  constructor(connected: Socket) {
    this.input = new SocketReader(connected, this.received);
    this.socket = this.input.socket;
    this.socket.on('error', ignoreError).on('error', this.closed).on('end', this.closed).resume();
    this.surviveFailedWrites();
  }

  /** Gives the socket up to a tunnel, with `early` as its next bytes. */
  detach(early: Buffer): Socket {
    return this.input.detach(early).off('error', this.closed).off('end', this.closed);
  }

  /**
   * A site that refuses an upload answers and closes, so the next write fails. A stream would then
   * close the socket with that answer unread, so it is not told. The next read finds the close.
   */
  private surviveFailedWrites(): void {
    const { socket } = this;
    type Done = (error?: Error | null) => void;
    const intercept =
      (done: Done): Done =>
      (error) => {
        if (!error || this.input.detached) return done(error);
        this.reader?.writeFailed();
        done();
      };
    const write = socket._write.bind(socket);
    const writev = socket._writev!.bind(socket);
    socket._write = (chunk, encoding, done) => write(chunk, encoding, intercept(done));
    socket._writev = (chunks, done) => writev(chunks, intercept(done));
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

/** Connections to any number of origins, kept alive between requests and shared by all clients. */
export class Upstreams {
  private readonly idle = new Map<string, Upstream[]>();
  private readonly sweeper = setInterval(() => this.sweep(IDLE_SWEEP_MS), IDLE_SWEEP_MS).unref();
  private idleCount = 0;

  constructor(private readonly connect: Connect) {}

  /**
   * Takes the most recently used connection, so that the surplus ones stay idle and expire. If that
   * has been idle for longer than `maxIdleMs` it is closed, because a new one will take its place.
   */
  takeIdle(origin: string, maxIdleMs: number): Upstream | undefined {
    const waiting = this.idle.get(origin);
    for (let upstream; (upstream = waiting?.pop());) {
      this.idleCount--;
      if (upstream.socket.destroyed) continue;
      if (maxIdleMs === Infinity || performance.now() - upstream.idleSinceMs <= maxIdleMs)
        return upstream;
      return void upstream.socket.destroy();
    }
    return undefined;
  }

  async open(origin: string, signal: AbortSignal): Promise<Upstream> {
    return new Upstream(await this.connect(origin, signal));
  }

  /** The connection must be between messages, and not paused. */
  keep(origin: string, upstream: Upstream): void {
    if (this.idleCount >= MAX_IDLE_CONNECTIONS) return void upstream.socket.destroy();
    upstream.idleSinceMs = performance.now();
    this.idleCount++;
    if (!this.idle.get(origin)?.push(upstream)) this.idle.set(origin, [upstream]);
  }

  async close(): Promise<void> {
    clearInterval(this.sweeper);
    this.sweep(0);
  }

  private sweep(maxIdleMs: number): void {
    const latestMs = performance.now() - maxIdleMs;
    for (const [origin, waiting] of this.idle) {
      while (waiting[0] && waiting[0].idleSinceMs <= latestMs) {
        waiting.shift()!.socket.destroy();
        this.idleCount--;
      }
      if (waiting.length === 0) this.idle.delete(origin);
    }
  }
}

/**
 * The idle upstream connections on which one client's connection has logged in, as NTLM and
 * Negotiate do. The site serves anything on them as that login, so they are never shared.
 */
export class LoggedInUpstreams {
  private byOwner: Map<string, Upstream> | undefined;

  get isEmpty(): boolean {
    return !this.byOwner?.size;
  }

  take(owner: string): Upstream | undefined {
    const upstream = this.byOwner?.get(owner);
    this.byOwner?.delete(owner);
    return upstream?.socket.destroyed ? undefined : upstream;
  }

  keep(owner: string, upstream: Upstream): void {
    const kept = (this.byOwner ??= new Map<string, Upstream>()).set(owner, upstream);
    if (kept.size > MAX_LOGGED_IN_CONNECTIONS) this.take([...kept.keys()][0]!)?.socket.destroy();
  }

  close(): void {
    for (const upstream of this.byOwner?.values() ?? []) upstream.socket.destroy();
    this.byOwner = undefined;
  }
}
