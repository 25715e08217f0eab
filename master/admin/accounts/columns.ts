import { LIMITS } from '../../../shared/accounts/counters.js';

// An export writes these columns, and an import reads them.

/** These say where a term stands. The API has no such fields, and only a new account takes them. */
export const TERM_COLUMNS = [
  'starts_at',
  'renews_at',
  'length',
  'used',
  'used_month',
  'topped_up',
  'topped_up_month',
] as const;

export const EXPORTED_COLUMNS = [
  ...([
    'name',
    'uids',
    'plan',
    'pool',
    'total',
    'month',
    'day',
    'quarter',
    'reset_day',
    'cycle_days',
  ] as const),
  ...(['expires_at', 'starts_on_use', 'zone', 'exhausted', 'suspended', 'note'] as const),
  ...TERM_COLUMNS,
] as const;

export const COLUMNS = [...EXPORTED_COLUMNS, 'password'] as const;
export type Column = (typeof COLUMNS)[number];

export const SIZE_COLUMNS = [
  ...LIMITS,
  'used',
  'used_month',
  'topped_up',
  'topped_up_month',
] as const;
