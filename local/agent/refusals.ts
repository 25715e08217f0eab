import { isAccountUnit, PREPAID } from '../../shared/accounts/counters.js';
import { formatBytes } from '../../shared/bytes.js';
import {
  isoTime,
  LAST_QUARTER,
  QUARTER_MS,
  WINDOWS,
  type Calendar,
} from '../../shared/calendar.js';
import { kindOf, MAX_UID_LENGTH, type CounterKey } from '../../shared/uid.js';
import type { Spent } from '../../shared/wire/agent.js';
import type { Lockout } from '../accounts/member.js';
import type { Refusal, Standing } from '../gate.js';
import type { LocalCounter } from '../grants/local-counter.js';
import { HELD_RETRY_MS } from '../grants/grant-client.js';

const PERIODS = { month: 'monthly', day: 'daily', quarter: 'quarter-hour', total: 'prepaid' };
const OWNERS = {
  user: 'Your',
  total: 'The shared',
  account: "Your account's",
  pool: "Your pool's",
};

function unavailable(message: string): Refusal {
  return { ok: false, reason: 'unavailable', status: 503, message, retryAfterSeconds: 5 };
}

export const NO_RULES = unavailable('The quota service has no rules yet.');
export const NO_MASTER = unavailable('The quota master is out of reach, and no allowance is left.');
export const NO_ROOM = unavailable('The quota service has no room to record more traffic.');
export const STOPPING = unavailable('The quota service is stopping.');

export const LONG_UID: Refusal = {
  ok: false,
  reason: 'bad-request',
  status: 400,
  message: `The user name is longer than ${MAX_UID_LENGTH} characters.`,
};

export function denied(status = 403): Refusal {
  return { ok: false, reason: 'denied', status, message: 'A rule denies access to this site.' };
}

export function noZone(zone: number): Refusal {
  const message = `The rules name zone ${zone}, which is defined nowhere.`;
  return { ok: false, reason: 'no-zone', status: 500, message };
}

function secondsUntil(quarter: number, nowMs: number): number {
  return Math.max(1, Math.ceil((quarter * QUARTER_MS - nowMs) / 1000));
}

export function noAccount(status = 403): Refusal {
  const message = 'This user has no account. Ask your provider for one.';
  return { ok: false, reason: 'account', status, message };
}

export function lockedOut({ state, ofPool, expiresMs }: Lockout, status = 403): Refusal {
  const whose = ofPool ? 'The pool that your account belongs to' : 'Your account';
  const message =
    state === 'suspended'
      ? `${whose} is suspended. Ask your provider to resume it.`
      : `${whose} expired at ${isoTime(expiresMs!)}. Renew it to go on.`;
  return { ok: false, reason: 'account', status, message };
}

/** `account` is the id of the user's own account, which tells its counters from its pool's. */
function scopeOf(counter: CounterKey, account: string | undefined): Standing['scope'] {
  if (!isAccountUnit(counter.unit)) return kindOf(counter);
  return account !== undefined && counter.uid.startsWith(account) ? 'account' : 'pool';
}

export function quotaSpent(
  spent: Spent,
  account: string | undefined,
  nowMs: number,
  status = 429,
): Refusal {
  const { limitBytes, from, until, held } = spent;
  const resetsAt = isoTime(until * QUARTER_MS);
  const resetSeconds = secondsUntil(until, nowMs);
  const scope = scopeOf(spent, account);
  const unit = isAccountUnit(spent.unit) ? '*' : spent.unit;
  const window = spent.unit === PREPAID ? 'total' : spent.window;
  const where = unit === '*' ? '' : ` for ${unit}`;
  const state = held ? 'is used up or in use elsewhere' : 'is used up';
  const quota = `${PERIODS[window]} quota of ${formatBytes(limitBytes)}`;
  const renews = until < LAST_QUARTER;
  const advice = renews ? `It resets at ${resetsAt}.` : 'Buy more traffic, or renew the account.';
  const windowSeconds = ((until - from) * QUARTER_MS) / 1000;
  const laterSeconds = renews ? resetSeconds : undefined;
  return {
    ok: false,
    reason: 'quota',
    status,
    message: `${OWNERS[scope]} ${quota}${where} ${state}. ${advice}`,
    retryAfterSeconds: held ? Math.min(resetSeconds, HELD_RETRY_MS / 1000) : laterSeconds,
    limit: { unit, scope, window, limitBytes, leftBytes: 0, windowSeconds, resetSeconds, resetsAt },
  };
}

export function standingsOf(
  counters: readonly LocalCounter[],
  account: string | undefined,
  calendar: Calendar,
  nowMs: number,
): Standing[] {
  // This runs for every response, where `flatMap` would cost several percent of the proxy's speed.
  const standings: Standing[] = [];
  for (const counter of counters) {
    if (!counter.limited) continue;
    const windows = counter.windows(calendar);
    for (const window of WINDOWS) {
      const limitBytes = counter.limitIn(window);
      if (limitBytes === Infinity) continue;
      const { start, end } = windows[window];
      const quarters = (window === 'month' && windows.cycle?.length) || end - start;
      standings.push({
        unit: isAccountUnit(counter.unit) ? '*' : counter.unit,
        scope: scopeOf(counter, account),
        window: counter.unit === PREPAID ? 'total' : window,
        limitBytes,
        leftBytes: counter.leftIn(window),
        windowSeconds: (quarters * QUARTER_MS) / 1000,
        resetSeconds: secondsUntil(end, nowMs),
      });
    }
  }
  return standings;
}
