import type { Logger } from 'pino';
import type { Registry } from 'prom-client';
import type { Gate, Pass, Refusal, Usage } from '../gate.js';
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

/**
 * A format reads one line of a proxy's log, given as Latin-1 and without its line end. It returns
 * `free` for a line that costs nothing, such as a refusal, and undefined for a line in another
 * format. `endedMs` is when the response ended, by this machine's wall clock.
 */
export type LineFormat = (line: string) => (Usage & { endedMs: number }) | 'free' | undefined;

/** How a user stands. It counts no request or connection. */
export function probe(gate: Gate, uid: string, dst: string): Promise<Pass | Refusal> {
  return new Promise((resolve) => gate.check({ uid, dst, probe: true }, resolve));
}

/** Resolves once all charges and marks so far are on disk. */
export function flushed(gate: Gate): Promise<void> {
  return new Promise((resolve, reject) =>
    gate.flush((error) => (error ? reject(error) : resolve())),
  );
}
