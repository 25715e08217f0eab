import type { LedgerRecord } from '../wire/records.js';
import { changeTimesOf, EARLIER_PREFIX, MAX_EARLIER_SETTINGS } from './earlier.js';
import { inOrderOfStart, STARTED_PREFIX, TERM_PREFIX, type Term } from './records.js';

/** An account keeps this many terms, and forgets the oldest. */
const MAX_TERMS = 120;

const KEPT_WHEN_ERASED = ['removed', 'erasedAtMs', 'erasedUids'];

interface Written {
  readonly value: unknown;
  readonly version: number;
}

export function newestVersionOf(record: LedgerRecord | undefined): number {
  return Math.max(record?.version ?? 0, ...Object.values(record?.versions ?? {}));
}

/**
 * This merges two states of one record. The result does not depend on the order of merging, or on
 * how often a state is merged, so all servers end with the same record.
 */
export function mergeRecords(one: LedgerRecord | undefined, other: LedgerRecord): LedgerRecord {
  const all = new Map<string, Written>();
  for (const { values, version, versions } of one ? [one, other] : [other]) {
    for (const name in values) {
      const written = { value: values[name], version: versions?.[name] ?? version };
      const rival = all.get(name);
      if (written.value === undefined || (rival && !wins(name, written, rival))) continue;
      all.set(name, written);
    }
  }
  if (other.kind === 'account') forget(all);
  if (all.size > MAX_EARLIER_SETTINGS) {
    for (const atMs of changeTimesOf(all.keys()).slice(0, -MAX_EARLIER_SETTINGS))
      all.delete(EARLIER_PREFIX + atMs);
  }
  let version = all.size > 0 ? Infinity : 0;
  for (const written of all.values()) version = Math.min(version, written.version);
  const merged: LedgerRecord = { kind: other.kind, key: other.key, version, values: {} };
  for (const name of [...all.keys()].sort()) {
    const written = all.get(name)!;
    merged.values[name] = written.value;
    if (written.version > version) (merged.versions ??= {})[name] = written.version;
  }
  return merged;
}

/** The later write wins, except that the earliest first use does. */
function wins(name: string, one: Written, other: Written): boolean {
  if (name.startsWith(STARTED_PREFIX) && one.value !== other.value) {
    return (one.value as number) < (other.value as number);
  }
  if (one.version !== other.version) return one.version > other.version;
  return JSON.stringify(one.value) > JSON.stringify(other.value);
}

function forget(all: Map<string, Written>): void {
  if (all.has('erasedAtMs')) {
    for (const name of all.keys()) if (!KEPT_WHEN_ERASED.includes(name)) all.delete(name);
  }
  if (all.size <= MAX_TERMS) return;
  const terms = [...all]
    .filter(([name, { value }]) => name.startsWith(TERM_PREFIX) && value !== null)
    .map(([, { value }]) => value as Term);
  for (const { id } of terms.sort(inOrderOfStart).slice(0, -MAX_TERMS)) {
    all.delete(TERM_PREFIX + id);
    all.delete(STARTED_PREFIX + id);
  }
}
