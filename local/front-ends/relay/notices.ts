import { codeOf } from '../../../shared/failure.js';
import type { Refusal } from '../../gate.js';

/** Why Weir answers a request itself: a `Refusal`, or a fault such as an upstream that is down. */
export interface Notice extends Omit<Refusal, 'ok' | 'reason'> {
  readonly reason: string;
  /** More header names and values, in turn. */
  readonly fields?: readonly string[];
}

export const STOPPING = unavailable('The proxy is stopping.');
export const LOGINS_BUSY = unavailable('Passwords cannot be checked just now. Try again shortly.');
export const REMOVED = notice('denied', 403, 'This user has been removed.');
export const CLIENT_TIMEOUT = notice('client-timeout', 408, 'The request body stopped arriving.');
export const UPSTREAM_TIMEOUT = notice(
  'upstream-timeout',
  504,
  'The upstream server did not answer in time.',
);

/** Thrown to give the client a particular answer. */
export class NoticeError extends Error {
  /** `detail` is for the log only. */
  constructor(
    readonly notice: Notice,
    detail = notice.message,
  ) {
    super(detail);
  }
}

/** What the client is told of an upstream's fault. Addresses and other details go only to the log. */
export function upstreamNotice(error: unknown): Notice {
  if (error instanceof NoticeError) return error.notice;
  switch (codeOf(error)) {
    case 'ETIMEDOUT':
      return UPSTREAM_TIMEOUT;
    case 'ECONNREFUSED':
      return notice('upstream-refused', 502, 'The upstream server refused the connection.');
    case 'ENOTFOUND':
    case 'EAI_AGAIN':
      return notice('upstream-unknown', 502, "The upstream server's name was not found.");
    default:
      return notice('upstream-failed', 502, 'The connection to the upstream server failed.');
  }
}

function unavailable(message: string): Notice {
  return { reason: 'unavailable', status: 503, message, retryAfterSeconds: 1 };
}

function notice(reason: string, status: number, message: string): Notice {
  return { reason, status, message };
}
