import type { Logger } from 'pino';
import type { Registry } from 'prom-client';
import type { Gate } from '../gate.js';
import type { UsageWatch } from '../monitoring/usage-watch.js';

/** What a front end is given when it starts. */
export interface FrontEndContext {
  readonly gate: Gate;
  readonly log: Logger;
  /** Served at `/metrics`. Names start with `weir_`, and no label names a user. */
  readonly metrics: Registry;
}

/** The context of a front end whose bytes move elsewhere, so that its usage may fail to arrive. */
export interface WatchedContext extends FrontEndContext {
  readonly watch: UsageWatch;
}

/** A running listener, log follower or poller. */
export interface FrontEnd {
  /** Takes no more work, gives open transfers `drainMs` to end, and then ends them. */
  close(drainMs: number): Promise<void>;
}
