import type { AccountAnswer, Settings } from '../../../master/admin/answers.js';
import { LIMITS } from '../../../shared/accounts/counters.js';
import { formatBytes } from '../../../shared/bytes.js';

export function describeAccount(account: AccountAnswer): string[] {
  const { name, state, next_term: next } = account;
  const rows: [string, string | null | false][] = [
    ...usageRows(account),
    ['expires', describeEnd(account)],
    ['renewed', next && `the next term starts at ${next.starts_at}`],
    ['plan', account.plan],
    ['pool', account.pool],
    ['settings', describeSettings(account.effective).join(', ')],
    ['uids', account.uids.join(', ')],
    ['password', account.has_password ? 'set' : 'none'],
    ['last seen', account.last_seen_at ?? 'never'],
    ['link', account.link],
    ['note', account.note],
  ];
  const lines = rows.flatMap(([label, text]) => (text ? `  ${`${label}:`.padEnd(11)}${text}` : []));
  return [`${name}: ${state}`, ...lines];
}

function usageRows({ usage }: AccountAnswer): [string, string][] {
  const limited = LIMITS.filter((window) => usage[window].limit !== null);
  if (limited.length === 0) return [['total', `${formatBytes(usage.total.used)} used, no limit`]];
  return limited.map((window) => {
    const { used, limit, resets_at } = usage[window];
    const until = window !== 'total' && resets_at ? `, until ${resets_at}` : '';
    return [window, `${formatBytes(used)} of ${formatBytes(limit!)} used${until}`];
  });
}

function describeEnd({ expires_at, length, starts_at }: AccountAnswer): string {
  return expires_at ?? (starts_at === null && length ? `${length} after first use` : 'never');
}

/** Limits are left out. */
export function describeSettings({ reset_day, cycle_days, zone, exhausted }: Settings): string[] {
  return Object.entries({ reset_day, cycle_days, zone, exhausted }).flatMap(([name, value]) =>
    value === null ? [] : `${name} ${value}`,
  );
}

export function describeLimits(settings: Settings): string[] {
  return LIMITS.flatMap((window) => {
    const limit = settings[window];
    return typeof limit === 'number' ? `${window} ${formatBytes(limit)}` : [];
  });
}

export const ACCOUNT_HEAD = ['NAME', 'STATE', 'PLAN', 'USED', 'LIMIT', 'EXPIRES', 'LAST SEEN'];

/** A row shows the longest window that has a limit. */
export function accountCells(account: AccountAnswer): string[] {
  const window = LIMITS.find((one) => account.usage[one].limit !== null) ?? 'total';
  const { used, limit } = account.usage[window];
  return [
    account.name,
    account.state,
    account.plan ?? '-',
    formatBytes(used),
    limit === null ? '-' : `${formatBytes(limit)} ${window === 'total' ? 'in all' : `a ${window}`}`,
    describeEnd(account),
    account.last_seen_at ?? 'never',
  ];
}
