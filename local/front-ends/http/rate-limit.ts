import type { Standing } from '../../gate.js';

/** The largest integer that a structured header field may hold (RFC 9651). */
const MAX_FIELD_INTEGER = 999_999_999_999_999;

/**
 * The IETF `RateLimit-Policy` and `RateLimit` fields, as names and values in turn; none for a user
 * without limits. Policies are named `user-month`, `total-day` and so on. Where several units have
 * the same one, that with the least left stands for them, so no rule's text reaches a header.
 */
export function rateLimitFields(standings: readonly Standing[]): string[] {
  let policies = '';
  let states = '';
  for (const standing of standings) {
    if (tightestLike(standing, standings) !== standing) continue;
    const { scope, window, limitBytes, leftBytes, windowSeconds, resetSeconds } = standing;
    const name = `${policies && ', '}"${scope}-${window}"`;
    policies += `${name};q=${integer(limitBytes)};qu="content-bytes"`;
    states += `${name};r=${integer(leftBytes)}`;
    if (window === 'total') continue;
    policies += `;w=${integer(windowSeconds)}`;
    states += `;t=${integer(resetSeconds)}`;
  }
  return policies ? ['RateLimit-Policy', policies, 'RateLimit', states] : [];
}

function tightestLike({ scope, window }: Standing, all: readonly Standing[]): Standing | undefined {
  let tightest: Standing | undefined;
  for (const other of all) {
    if (other.scope !== scope || other.window !== window) continue;
    if (!tightest || other.leftBytes < tightest.leftBytes) tightest = other;
  }
  return tightest;
}

function integer(value: number): number {
  return Math.min(Math.max(Math.ceil(value), 0), MAX_FIELD_INTEGER);
}
