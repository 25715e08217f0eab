import { formatBytes } from '../../shared/bytes.js';
import { isoTime, QUARTER_MS, WINDOWS, type Calendar } from '../../shared/calendar.js';
import { kindOf, MAX_UID_LENGTH } from '../../shared/uid.js';
import type { Spent } from '../../shared/wire/agent.js';
import type { Refusal, Standing } from '../gate.js';
import type { LocalCounter } from '../grants/local-counter.js';
import { HELD_RETRY_MS } from '../grants/grant-client.js';

const PERIODS = { month: 'monthly', day: 'daily', quarter: 'quarter-hour' };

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

export function quotaSpent(spent: Spent, nowMs: number, status = 429): Refusal {
  const { unit, window, limitBytes, from, until, held } = spent;
  const resetsAt = isoTime(until * QUARTER_MS);
  const resetSeconds = secondsUntil(until, nowMs);
  const scope = kindOf(spent);
  const whose = scope === 'total' ? 'The shared' : 'Your';
  const where = unit === '*' ? '' : ` for ${unit}`;
  const state = held ? 'is used up or in use elsewhere' : 'is used up';
  const quota = `${PERIODS[window]} quota of ${formatBytes(limitBytes)}`;
  const windowSeconds = ((until - from) * QUARTER_MS) / 1000;
  return {
    ok: false,
    reason: 'quota',
    status,
    message: `${whose} ${quota}${where} ${state}. It resets at ${resetsAt}.`,
    retryAfterSeconds: held ? Math.min(resetSeconds, HELD_RETRY_MS / 1000) : resetSeconds,
    limit: { unit, scope, window, limitBytes, leftBytes: 0, windowSeconds, resetSeconds, resetsAt },
  };
}

export function standingsOf(
  counters: readonly LocalCounter[],
  calendar: Calendar,
  nowMs: number,
): Standing[] {
  // This runs for every response, where `flatMap` would cost several percent of the proxy's speed.
  const standings: Standing[] = [];
  for (const counter of counters) {
    const windows = counter.windows(calendar);
    for (const window of WINDOWS) {
      const limitBytes = counter.limitIn(window);
      if (limitBytes === Infinity) continue;
      const { start, end } = windows[window];
      standings.push({
        unit: counter.unit,
        scope: kindOf(counter),
        window,
        limitBytes,
        leftBytes: counter.leftIn(window),
        windowSeconds: ((end - start) * QUARTER_MS) / 1000,
        resetSeconds: secondsUntil(end, nowMs),
      });
    }
  }
  return standings;
}
