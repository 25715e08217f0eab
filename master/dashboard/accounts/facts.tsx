// These pieces show an account, in the list, on its own page and on a user's page.
import type { VNode } from 'preact';
import { LIMITS, type LimitName } from '../../../shared/accounts/counters.js';
import { counted } from '../../../shared/text/words.js';
import type { AccountAnswer } from '../../admin/answers.js';
import { serverNowMs } from '../data/api.js';
import { isSpent, shareUsed, type Gauge } from '../data/limits.js';
import { Badge, type Tone } from '../parts/layout.js';
import { Time } from '../parts/time.js';

export const STATE_TITLES = {
  active: 'Active',
  spent: 'Spent',
  expired: 'Expired',
  suspended: 'Suspended',
};

const TONES = { active: 'good', spent: 'bad', expired: 'warn', suspended: 'plain' } as const;

export function toneOf({ state }: AccountAnswer): Tone {
  return TONES[state];
}

export function StateBadge({ account }: { account: AccountAnswer }): VNode {
  return <Badge tone={toneOf(account)}>{STATE_TITLES[account.state]}</Badge>;
}

function gaugeOf({ usage, effective }: AccountAnswer, window: LimitName): Gauge {
  return { window, ...usage[window], effect: effective.exhausted ? 'slow' : 'refuse' };
}

export function limitsOf(account: AccountAnswer): Gauge[] {
  return LIMITS.map((window) => gaugeOf(account, window)).filter(({ limit }) => limit !== null);
}

/** An account without a limit shows what it has used in its term. */
export function gaugesOf(account: AccountAnswer): Gauge[] {
  const limits = limitsOf(account);
  return limits.length > 0 ? limits : [gaugeOf(account, 'total')];
}

/** Of several spent limits this gives the longest, which is the one that lasts. */
export function tightestOf(account: AccountAnswer): Gauge {
  const gauges = gaugesOf(account);
  return gauges.find(isSpent) ?? gauges.sort((a, b) => shareUsed(b) - shareUsed(a))[0]!;
}

export function hasEnded({ expires_at }: AccountAnswer): boolean {
  return expires_at !== null && Date.parse(expires_at) <= serverNowMs();
}

/** An account takes the state of its pool where that is worse, and then only the pool can be mended. */
export function hasStateOfPool(account: AccountAnswer): boolean {
  const own = {
    active: true,
    spent: limitsOf(account).some(isSpent),
    expired: hasEnded(account),
    suspended: account.suspended,
  };
  return account.pool !== null && !own[account.state];
}

const LENGTH_UNITS: Record<string, string> = { d: 'day', h: 'hour', min: 'minute', s: 'second' };

/** The API writes a length as `30d` or `12h`. */
export function lengthInWords(length: string): string {
  const noun = LENGTH_UNITS[length.replace(/^[\d.]+/, '')];
  return noun ? counted(parseFloat(length), noun) : length;
}

export function TermEnd({ account }: { account: AccountAnswer }): VNode {
  const { expires_at: end, length, next_term: next } = account;
  const undated =
    length && !account.starts_at ? `${lengthInWords(length)} after first use` : 'never';
  return (
    <>
      {end ? <Time at={end} form="dated" /> : undated}
      {next && (
        <p class="muted small">
          Renews <Time at={next.starts_at} />
        </p>
      )}
    </>
  );
}
