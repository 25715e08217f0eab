// This file checks an import's rows against the ledger, and turns them into changes of records.
import { firstUseValue, termIdFor, termValue } from '../../../../shared/accounts/records.js';
import type { AccountValues, RecordChange, Term } from '../../../../shared/accounts/records.js';
import { HttpError } from '../../../../shared/net/http.js';
import { counted, someOf } from '../../../../shared/text/words.js';
import { AccountBatch, nestedPool } from '../batch.js';
import { findAccount, type Lookups } from '../lookups.js';
import type { ImportProblems } from './problems.js';
import { addFieldError, type AccountRow, type TermInput } from './rows.js';

export interface ImportCounts {
  readonly added: number;
  readonly updated: number;
  readonly unchanged: number;
}

export function changesOf(
  rows: readonly AccountRow[],
  lookups: Lookups,
  requestId: string,
  problems: ImportProblems,
  checked: (rows: number) => void,
): ImportCounts & { changes: RecordChange[] } {
  const batch = new AccountBatch(lookups, requestId);
  const updated: string[] = [];
  let [added, unchanged, ignored] = [0, 0, 0];
  // A pool must be there before its members, wherever its row is.
  const inOrder = [
    ...rows.filter(({ input }) => !input.pool),
    ...rows.filter(({ input }) => input.pool),
  ];
  const members = new Set(rows.flatMap(({ name, input }) => (input.pool ? name : [])));
  for (const [done, row] of inOrder.entries()) {
    const { line, name, input, term, passwordHash } = row;
    try {
      if (input.pool && input.pool !== name && members.has(input.pool))
        throw nestedPool(input.pool);
      const account = findAccount(lookups.accounts, name);
      if (account) {
        if (batch.set(account, input, { passwordHash, onlyIfChanged: true })) updated.push(name);
        else unchanged++;
        if (term) ignored++;
      } else {
        add(batch, row, lookups);
        added++;
      }
    } catch (error) {
      addFieldError(problems, line, error);
    }
    checked(done + 1);
  }
  if (updated.length > 0) {
    problems.warnings.push(`the file changes accounts that exist already: ${someOf(updated)}`);
  }
  if (ignored > 0) {
    const accounts = counted(ignored, 'existing account');
    problems.warnings.push(`the usage, top-ups and start of ${accounts} stay as they are`);
  }
  return { added, updated: updated.length, unchanged, changes: batch.changes };
}

function add(
  batch: AccountBatch,
  { name, input, term, passwordHash }: AccountRow,
  lookups: Lookups,
): void {
  batch.add(name, input, { passwordHash, usedBytes: term?.used ?? term?.used_month });
  if (!term || Object.keys(term).every((column) => column === 'used')) return;
  const values = batch.changes.at(-1)!.values as AccountValues;
  const made = Object.entries(values).find(([key]) => key.startsWith('term:'))![1] as Term;
  const plan = values.plan ? lookups.accounts.plan(values.plan) : undefined;
  const byLength = input.expires_at ? made.lengthMs : (term.length ?? made.lengthMs);
  const terms = termsOf({ ...made, lengthMs: byLength }, term, lookups.nowMs);
  Object.assign(values, ...terms.map(termValue));
  if (made.startsOnUse && term.starts_at)
    Object.assign(values, firstUseValue(made.id, term.starts_at));
  if (term.length && term.length !== plan?.lengthMs)
    Object.assign(values, { lengthMs: term.length });
}

/** The first term is the one in force, and the others are renewals that wait. */
function termsOf(made: Term, given: TermInput, nowMs: number): Term[] {
  const { starts_at: fromMs = nowMs, renews_at: renewals = [] } = given;
  if (fromMs > nowMs) {
    throw new HttpError(
      400,
      'starts_at: it is in the future; for a later start, use starts_on_use',
    );
  }
  const starts = [fromMs, ...renewals];
  const awaitsUse = made.startsOnUse && given.starts_at === undefined && renewals.length === 0;
  const lastEndMs =
    made.lengthMs === null ? made.expiresMs : awaitsUse ? null : starts.at(-1)! + made.lengthMs;
  const ends = [...renewals, lastEndMs];
  if (renewals.some((ms, place) => ms <= starts[place]! || ms >= (ends[place + 1] ?? Infinity))) {
    throw new HttpError(
      400,
      'renews_at: expected times in order, between starts_at and expires_at',
    );
  }
  const carried = {
    atMs: nowMs,
    monthBytes: given.used_month ?? made.carriedBytes,
    monthExtra: given.topped_up_month ?? 0,
    totalExtra: given.topped_up ?? 0,
  };
  return starts.map((startMs, place) => {
    const lengthMs = place === renewals.length ? (made.lengthMs ?? given.length ?? null) : null;
    const dates = { fromMs: startMs, expiresMs: ends[place]!, lengthMs };
    if (place === 0) return { ...made, ...dates, carried };
    return { id: termIdFor(`${made.id} ${place}`), ...dates, startsOnUse: false, carriedBytes: 0 };
  });
}
