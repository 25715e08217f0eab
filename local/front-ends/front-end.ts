import type { Logger } from 'pino';
import type { Registry } from 'prom-client';
import type { Cancel } from '../../shared/clock.js';
import type { Gate, Pass, Refusal, Request, Usage } from '../gate.js';
import type { UsageWatch } from '../monitoring/usage-watch.js';
import type { LiveCut, Origin } from './live-cut/live-cut.js';

export interface FrontEndContext {
  readonly gate: Gate;
  readonly log: Logger;
  /** These are served at `/metrics`. Names start with `weir_`, and no label names a user. */
  readonly metrics: Registry;
  /** An agent gives each front end the same checks in all its workers. */
  readonly loginChecks?: (frontEnd: string) => LoginChecks;
  /** All workers make their keys for TLS session tickets from this, so any resumes a session. */
  readonly ticketSecret?: string;
  /** This gives `metrics` together with those of the other workers. */
  readonly allMetrics?: () => Promise<Registry>;
}

export type LoginFault = 'unknown-user' | 'wrong-password';

/** Any client can cause this work, so each front end has limits on it. */
export interface LoginChecks {
  /** This counts a failed login, and logs a sample of them. */
  failed(name: string, address: string, reason: LoginFault): void;
  /** `matches` is undefined when the password could not be checked just now. */
  compare(password: string, hash: string, done: (matches: boolean | undefined) => void): void;
  close(): Promise<void>;
}

/** A front end whose bytes move in another process is watched, as its usage may not arrive. */
export interface WatchedContext extends FrontEndContext {
  readonly watch: UsageWatch;
  /** It is there with `live_cut 1`. Each charge through `gate` then replaces its estimate. */
  readonly liveCut?: LiveCut;
}

export interface FrontEnd {
  /** The front end takes no more work, gives open transfers `drainMs` to end, then ends them. */
  close(drainMs: number): Promise<void>;
}

/**
 * A format reads one line of a proxy's log, given as Latin-1 and without its line end. It returns
 * `free` for a line that costs nothing, such as a refusal, and undefined for a line in another
 * format. `endedMs` is when the response ended, by this machine's wall clock.
 */
export type LineFormat = (line: string) => (Usage & { endedMs: number }) | 'free' | undefined;

/** This is `Gate.check` for a request that a line in a proxy's log will end. */
export function checkWatched(
  { gate, liveCut }: WatchedContext,
  request: Request & { readonly id: string; readonly uid: string },
  origin: Origin,
  done: (outcome: Pass | Refusal) => void,
): Cancel | undefined {
  return liveCut ? liveCut.check(request, origin, done) : gate.check(request, done);
}

/** A probe asks whether a user would be admitted, and counts no request or connection. */
export function probe(
  gate: Gate,
  uid: string,
  dst: string,
  inUse = false,
): Promise<Pass | Refusal> {
  return new Promise((resolve) => gate.check({ uid, dst, probe: true, inUse }, resolve));
}

/** The promise resolves once all charges and checkpoints so far are on disk. */
export function flushed(gate: Gate): Promise<void> {
  return new Promise((resolve, reject) =>
    gate.flush((error) => (error ? reject(error) : resolve())),
  );
}
