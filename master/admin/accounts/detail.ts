import { LIMITS } from '../../../shared/accounts/counters.js';
import { formatBytes } from '../../../shared/bytes.js';
import { someOf } from '../../../shared/text/words.js';
import { formatLength, type Expiry } from './lengths.js';

/** The audit says that these were set, and never to what. */
const UNSHOWN = ['password', 'note'];
const MAX_UIDS_SHOWN = 10;

/** This words the fields of a request for the audit, as in "total 100 GiB, plan basic". */
export function describeInput(input: object): string {
  const given = Object.entries(input).filter(([, value]) => value !== undefined);
  return given.map(([name, value]) => `${name} ${describeValue(name, value)}`).join(', ');
}

function describeValue(name: string, value: unknown): string {
  if (value === null) return 'unset';
  if (UNSHOWN.includes(name)) return 'set';
  if (typeof value === 'number' && name === 'length') return formatLength(value);
  if (typeof value === 'number' && LIMITS.some((one) => one === name)) return formatBytes(value);
  if (Array.isArray(value)) return someOf(value as string[], MAX_UIDS_SHOWN, ' ') || 'unset';
  if (typeof value !== 'object') return String(value);
  const expiry = value as Exclude<Expiry, string>;
  return 'date' in expiry ? expiry.date : formatLength(expiry.lengthMs);
}
