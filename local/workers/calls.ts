// These are all calls between an agent's supervisor and its workers.
import type { MetricObjectWithValues, MetricValue } from 'prom-client';
import type { FromMember, ToMember } from '../../shared/wire/shares.js';
import type { Zone } from '../../shared/zone.js';
import type { LoginFault } from '../front-ends/front-end.js';
import type { Ipc } from './ipc.js';

/** A worker runs by the supervisor's config, as the file may have changed since that was read. */
export interface Setup {
  /** This is the `AgentConfig` as V8 serializes it, in Base64, because JSON has no Infinity. */
  readonly config: string;
  readonly slot: number;
  /** After an upgrade, the script of a new worker is not of the supervisor's version. */
  readonly version: string;
  /** The worker has inherited a socket for each of these ports, under this descriptor. */
  readonly sockets: Record<string, number>;
  readonly ticketSecret: string;
}

/** These settings change while an agent runs. */
export interface LiveSettings {
  readonly zones: readonly Zone[];
  /** This many workers run now. */
  readonly processes: number;
  /** Worker 1 reports the usage that is left in any other slot. */
  readonly takenSlots: readonly number[];
  /** The supervisor has no link, so each worker shows the master these warnings, by their keys. */
  readonly warnings: Readonly<Record<string, string>>;
}

export type Metrics = MetricObjectWithValues<MetricValue<string>>[];

export interface SupervisorCalls {
  /** This tells whether a worker that serves has the rules with this digest, or none serves. */
  areRulesCurrent(digest: string): boolean;
  /** The worker has begun to accept connections, or has ceased to. */
  serving(accepts: boolean): void;
  shares(message: FromMember): void;
  /** Worker 1 gives its own metrics, and gets all others. */
  exchangeMetrics(own: Metrics): Metrics[];
  /** The worker is about to end, with these last metrics or for this reason. */
  ending(how: { metrics?: Metrics; failure?: string }): void;
  openLogins(frontEnd: string): void;
  loginFailed(login: { frontEnd: string; name: string; address: string; reason: LoginFault }): void;
  comparePassword(login: { frontEnd: string; password: string; hash: string }): boolean | undefined;
}

export interface WorkerCalls {
  start(settings: Setup & LiveSettings): void;
  update(settings: LiveSettings): void;
  /** The answer is the digest of the worker's rules, if it has any. */
  ping(none: undefined): string | undefined;
  shares(message: ToMember): void;
  reopenLogs(none: undefined): void;
  metrics(none: undefined): Metrics;
  /** The reply comes when the proxies' transfers have ended. The other front ends go on. */
  closeProxies(drainMs: number): void;
  /** A second call may shorten the time. */
  stop(drainMs: number): void;
}

export type ToSupervisor = Ipc<WorkerCalls, SupervisorCalls>;
export type ToWorker = Ipc<SupervisorCalls, WorkerCalls>;
