// Accounts and plans have the same limits and settings.
import { LIMITS, type LimitName } from '../../../shared/accounts/counters.js';
import type { Allowance, LimitValue } from '../../../shared/accounts/records.js';
import { formatBytes, KIB } from '../../../shared/bytes.js';
import { HttpError } from '../../../shared/net/http.js';
import type { SettingsInput } from './fields.js';

const SMALL_BYTES = 10 * KIB;

/** In an account's own settings, null takes the plan's. */
export interface Settings extends Readonly<Record<LimitName, LimitValue>> {
  readonly reset_day: number | null;
  readonly cycle_days: number | null;
  readonly zone: number | null;
  readonly exhausted: number | null;
}

export function showSettings(values: Allowance): Settings {
  const { total = null, month = null, day = null, quarter = null } = values;
  const { resetDay = null, cycleDays = null, zone = null, exhausted = null } = values;
  return {
    total,
    month,
    day,
    quarter,
    reset_day: resetDay,
    cycle_days: cycleDays,
    zone,
    exhausted,
  };
}

/** A value is undefined where the input leaves it as it is. */
export function settingValues(
  input: SettingsInput,
  zones: readonly number[],
  before: Allowance = {},
): Allowance & { note?: string; startsOnUse?: boolean | null } {
  const { total, month, day, quarter, reset_day, cycle_days, zone, exhausted } = input;
  if (reset_day && cycle_days) {
    throw new HttpError(400, 'cycle_days: cycles replace months, so leave out reset_day');
  }
  for (const name of ['zone', 'exhausted'] as const) {
    const number = input[name];
    if (!number || number === before[name] || zones.includes(number)) continue;
    const advice = `add "zone ${number} …" to the master's config, and reload`;
    throw new HttpError(400, `${name}: zone ${number} is not defined; ${advice}`);
  }
  return {
    total,
    month,
    day,
    quarter,
    zone,
    exhausted,
    resetDay: cycle_days && before.resetDay ? null : reset_day,
    cycleDays: reset_day && before.cycleDays ? null : cycle_days,
    startsOnUse: input.starts_on_use,
    note: input.note === null ? '' : input.note,
  };
}

/** A size without a unit is in bytes, which a person seldom means. */
function warnOfSize(name: string, bytes: unknown): string[] {
  if (typeof bytes !== 'number' || bytes >= SMALL_BYTES) return [];
  if (bytes === 0) return [`The ${name} is 0, which allows nothing. For no limit, say unlimited.`];
  return [`The ${name} is only ${formatBytes(bytes)}. Check its unit.`];
}

export function warnOfLimits(input: SettingsInput): string[] {
  return LIMITS.flatMap((name) => warnOfSize(`${name} limit`, input[name]));
}
