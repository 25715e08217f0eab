import type { Socket } from 'node:net';
import type { ProxyConfig } from '../../../shared/config/types.js';
import { ipv6Network, UNIX_PEER } from '../../../shared/net/address.js';
import type { Gate } from '../../gate.js';
import type { Notice } from './notices.js';
import type { Timeouts } from './timeouts.js';

/** What a client's connection needs from the listener that accepted it. */
export interface ClientOwner {
  readonly config: ProxyConfig;
  readonly gate: Gate;
  readonly timeouts: Timeouts;
  readonly draining: boolean;
  /** Tells whether `trust=` covers an address. */
  readonly trusts: (address: string) => boolean;
  warn(text: string): void;
  upstreamFailed(notice: Notice, cause: unknown): void;
  /** Reports an exception in the code that serves one client. */
  crashed(error: unknown): void;
  forget(client: Client): void;
}

/** What a client's connection is busy with: a request, a tunnel, or its own closing. */
export interface Stage {
  /** This judges the time-outs. It is called on every sweep, after `client.idleMs` has grown. */
  tick(): void;
  /** Ends the work early: with `notice` if nothing has been answered yet, else as incomplete. */
  cut(notice: Notice): void;
  /** The connection has closed. */
  abandon(): void;
}

/** Follows one accepted connection from its first byte to its close. */
export class Client {
  /** The sender's address comes from the PROXY header, or else from the socket. */
  peerAddress!: string;
  /** Whether `peerAddress` is a trusted proxy, so that what its requests say of the client is believed. */
  trusted = false;
  /** Behind a trusted HTTP proxy, the client's true address changes with each request. */
  address!: string;
  /** The user whom a trusted proxy has named for the current request. No password is asked of them. */
  namedUser: string | undefined;
  /** This connection last logged in with this name. */
  user: string | undefined;
  /** It is undefined while the connection waits for a request. */
  stage: Stage | undefined;
  /** Time without progress. A stage zeroes it when bytes move, and while Weir holds them back. */
  idleMs = 0;
  /** True once Weir has begun to close the connection. Whatever arrives then is dropped. */
  closing = false;
  private served = false;

  constructor(
    readonly listener: ClientOwner,
    public socket: Socket,
    peerAddress: string,
  ) {
    this.setPeer(peerAddress);
    this.watch(socket);
  }

  /** The client's UID where users are counted by address. */
  get addressUid(): string {
    const bits = this.listener.config.ipv6PrefixBits;
    return bits === undefined ? this.address : ipv6Network(this.address, bits);
  }

  /** A proxy in front is one that `trust=` names or, without that option, any peer on this machine. */
  get mayBeProxy(): boolean {
    if (this.listener.config.trust) return this.trusted;
    const address = this.peerAddress;
    return address.startsWith('127.') || address === '::1' || address === UNIX_PEER;
  }

  setPeer(address: string): void {
    this.address = this.peerAddress = address;
    this.trusted = this.listener.trusts(address);
  }

  enter(stage: Stage | undefined): void {
    this.stage = stage;
    this.served = true;
    this.idleMs = 0;
  }

  /** Follows the connection to a new socket object, such as the one that adds TLS. */
  replaceSocket(socket: Socket): void {
    if (socket === this.socket) return;
    this.socket.off('close', this.closed);
    this.socket = socket;
    this.watch(socket);
  }

  tick(): void {
    const { tickMs, keepAliveMs, handshakeMs } = this.listener.timeouts;
    this.idleMs += tickMs;
    if (this.stage) this.run(() => this.stage?.tick());
    else if (this.idleMs > (this.served ? keepAliveMs : handshakeMs)) this.socket.destroy();
  }

  cut(notice: Notice): void {
    if (this.stage) this.run(() => this.stage?.cut(notice));
    else this.socket.destroy();
  }

  /**
   * Runs work for this client so that an exception ends only its connection. Every callback from
   * the event loop or the gate must pass through here, or be an event of a guarded socket.
   */
  run(task: () => void): void {
    try {
      task();
    } catch (error) {
      this.listener.crashed(error);
      this.socket.destroy();
    }
  }

  /** Has every event of `socket` handled through `run`. */
  guard(socket: Socket): Socket {
    const emit: (event: string, ...args: unknown[]) => boolean = socket.emit.bind(socket);
    socket.emit = (event: string, ...args: unknown[]): boolean => {
      let heard = true;
      this.run(() => (heard = emit(event, ...args)));
      return heard;
    };
    return socket;
  }

  private watch(socket: Socket): void {
    this.guard(socket).on('error', ignoreError).on('close', this.closed);
  }

  private readonly closed = (): void => {
    this.run(() => this.stage?.abandon());
    this.listener.forget(this);
  };
}

/** Handles `error` on a socket whose faults are dealt with in the `close` event that follows. */
export function ignoreError(): void {}
