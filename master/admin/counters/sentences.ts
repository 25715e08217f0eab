import { formatBytes } from '../../../shared/bytes.js';
import type { CounterDetail, LimitDetail } from './detail.js';

const OUTCOMES = {
  refuse: 'Requests are refused',
  slow: 'Transfers are slowed',
  shadow: 'A shadow rule would refuse requests',
};

/** The most agents, or agents' warnings, that one message names. */
export const MAX_NAMED = 10;

export const WITHOUT_MASTER =
  'An agent without a master lets each user spend what it already holds, and its outage_allowance ' +
  'in each quarter-hour, and then answers 503. Users who were spent or denied stay refused.';

/** `a, b, c`, or `a, b and 7 more`. */
export function someOf(names: readonly string[]): string {
  const more = names.length > MAX_NAMED ? ` and ${names.length - MAX_NAMED} more` : '';
  return names.slice(0, MAX_NAMED).join(', ') + more;
}

/** `ann in *.example.com`, or `all users together in *`. */
export function describeCounter({ unit, uid }: { unit: string; uid: string | null }): string {
  return `${uid ?? 'all users together'} in ${unit}`;
}

/** One sentence for each limit of these counters that is spent and has one of the effects. */
export function spentLimits(
  counters: readonly CounterDetail[],
  effects: readonly LimitDetail['effect'][],
): string[] {
  return effects.flatMap((wanted) =>
    counters.flatMap((counter) =>
      counter.limits
        .filter(({ spent, effect }) => spent && effect === wanted)
        .map(
          ({ window, used, limit, resets_at }) =>
            `The ${window} limit of ${describeCounter(counter)} is spent ` +
            `(${formatBytes(used)} of ${formatBytes(limit)}). ${OUTCOMES[wanted]} until ${resets_at}.`,
        ),
    ),
  );
}
