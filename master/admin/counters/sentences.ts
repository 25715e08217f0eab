import { isAccountUnit } from '../../../shared/accounts/counters.js';
import { formatBytes } from '../../../shared/bytes.js';
import { LIMIT_WORDS } from '../../../shared/text/words.js';
import type { CounterDetail, LimitDetail } from './detail.js';

export const WITHOUT_MASTER =
  'An agent without a master lets each user spend what it already holds, and its outage_allowance ' +
  'in each quarter-hour, and then answers 503. Users who were spent or denied stay refused.';

export function describeCounter({ unit, uid }: { unit: string; uid: string | null }): string {
  if (isAccountUnit(unit)) return `the account ${uid}`;
  return `${uid ?? 'all users together'} in ${unit}`;
}

/** The sentences come in the order of `effects`. */
export function spentLimits(
  counters: readonly CounterDetail[],
  effects: readonly LimitDetail['effect'][],
): string[] {
  return effects.flatMap((wanted) =>
    counters.flatMap((counter) =>
      counter.limits
        .filter(({ spent, effect }) => spent && effect === wanted)
        .map(({ window, used, limit, resets_at }) => {
          const { noun, state, outcome } = LIMIT_WORDS[wanted];
          return (
            `The ${window} ${noun} of ${describeCounter(counter)} is ${state} ` +
            `(${formatBytes(used)} of ${formatBytes(limit)}). ${outcome} until ${resets_at}.`
          );
        }),
    ),
  );
}
