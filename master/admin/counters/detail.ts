import type { Limit } from '../../../rules/decision.js';
import type { Rule } from '../../../rules/rule.js';
import { isoTime, QUARTER_MS, type WindowName } from '../../../shared/calendar.js';
import { sum } from '../../../shared/collections.js';
import type { CounterKey } from '../../../shared/uid.js';
import { raisedLimit } from '../../ledger/sums.js';
import type { Server } from '../../server.js';
import { grantsOn, type HeldGrant } from '../http/other-masters.js';
import type { AdminContext } from '../http/route.js';
import { readCounter, showUsage, type CounterUsage } from './usage.js';

export type RuleLine = ReturnType<Rule['toJSON']>;

export interface LimitDetail {
  readonly window: WindowName;
  /** The effect is `slow` for a rule with `exhausted=`, and `shadow` for one with `shadow=on`. */
  readonly effect: Limit['effect'];
  readonly used: number;
  /** The limit includes top-ups. */
  readonly limit: number;
  readonly topped_up: number;
  readonly spent: boolean;
  readonly resets_at: string;
}

export interface CounterDetail extends CounterUsage {
  /** The state follows from this counter's limits alone, unlike that of a verdict. */
  readonly state: 'ok' | 'slowed' | 'blocked';
  readonly limits: readonly LimitDetail[];
  /** Agents hold this many bytes as grants. */
  readonly granted: number;
  readonly rules: readonly RuleLine[];
}

export async function readDetail(context: AdminContext, name: CounterKey): Promise<CounterDetail> {
  const [grants] = await grantsOn(context, [name]);
  return detailOf(context.server, name, grants!);
}

export function detailOf(
  { ledger }: Server,
  name: CounterKey,
  grants: readonly HeldGrant[],
): CounterDetail {
  const reading = readCounter(ledger, name);
  const { unit, uid, windows, used, extra } = reading;
  const limits = ledger.termsOf(unit, uid).limits.map(({ window, effect, bytes }) => {
    const limit = raisedLimit(bytes, extra[window]);
    return {
      window,
      effect,
      used: used[window],
      limit,
      topped_up: extra[window],
      spent: used[window] >= limit,
      resets_at: isoTime(windows[window].end * QUARTER_MS),
    };
  });
  const spent = limits.filter((one) => one.spent).map((one) => one.effect);
  return {
    ...showUsage(ledger, reading),
    state: spent.includes('refuse') ? 'blocked' : spent.includes('slow') ? 'slowed' : 'ok',
    limits,
    granted: sum(grants.map(({ bytes }) => bytes)),
    rules: ledger.rules.rulesOfUnit(unit, uid).map((rule) => rule.toJSON()),
  };
}
