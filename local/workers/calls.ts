// These are all calls between the primary, which is worker 1, and the further workers of an agent.
import type { IncomingHttpHeaders } from 'node:http';
import type { MetricObjectWithValues, MetricValue } from 'prom-client';
import type { FromMember, ToMember } from '../../shared/wire/shares.js';
import type { Zone } from '../../shared/zone.js';
import type { LoginFault } from '../front-ends/front-end.js';
import type { AuthReply } from '../front-ends/nginx/admission.js';
import type { Ipc } from './ipc.js';

/** A worker runs by the primary's config, as the file may have changed since that was read. */
export interface Setup {
  /** This is the `AgentConfig` as V8 serializes it, in Base64, because JSON has no Infinity. */
  readonly config: string;
  readonly slot: number;
  /** After an upgrade, the script of a new worker is not of the primary's version. */
  readonly version: string;
  /** The worker has inherited a listening socket for each address, under this descriptor. */
  readonly sockets: Record<string, number>;
  readonly ticketSecret: string;
}

/** These settings change while an agent runs. */
export interface LiveSettings {
  readonly zones: readonly Zone[];
  /** This many processes, the primary included, divide the outage allowance. */
  readonly processes: number;
}

export interface PassedRequest {
  readonly method: string;
  readonly url: string;
  readonly headers: IncomingHttpHeaders;
  readonly rawHeaders: string[];
  /** A body follows in `body` calls with this id. */
  readonly bodyId?: number;
}

/** Bodies travel as Latin-1. */
export interface PassedAnswer {
  readonly status: number;
  readonly rawHeaders: string[];
  readonly body: string;
}

export type Metrics = MetricObjectWithValues<MetricValue<string>>[];

export interface PrimaryCalls {
  /** This gives the digest of the primary's rules, or null while it has none. */
  rulesDigest(none: undefined): string | null;
  /** The worker has begun to accept connections, or has ceased to. */
  serving(accepts: boolean): void;
  shares(message: FromMember): void;
  /** The worker is about to end, with these last metrics or for this reason. */
  ending(how: { metrics?: Metrics; failure?: string }): void;
  admitTicket(ticket: string): AuthReply;
  /** The answer is undefined if the route broke it off. */
  request(request: PassedRequest): PassedAnswer | undefined;
  /** A part without bytes ends the body. */
  body(part: { bodyId: number; bytes?: string }): void;
  loginFailed(login: { frontEnd: string; name: string; address: string; reason: LoginFault }): void;
  comparePassword(login: { frontEnd: string; password: string; hash: string }): boolean | undefined;
}

export interface WorkerCalls {
  start(settings: Setup & LiveSettings): void;
  update(settings: LiveSettings): void;
  shares(message: ToMember): void;
  reopenLogs(none: undefined): void;
  metrics(none: undefined): Metrics;
  /** A second call may shorten the time. */
  stop(drainMs: number): void;
}

export type ToPrimary = Ipc<WorkerCalls, PrimaryCalls>;
export type ToWorker = Ipc<PrimaryCalls, WorkerCalls>;
