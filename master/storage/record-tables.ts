// Accounts in use have a table of their own, for lists, and so have the lines of the audit. All other
// records are in `records`: plans, tokens, and accounts that are removed or have arrived only in part.
import { prefixLengthOf } from '../../shared/accounts/claims.js';
import { counterId, termAt } from '../../shared/accounts/counters.js';
import { mergeRecords, newestVersionOf } from '../../shared/accounts/merge.js';
import {
  accountOf,
  claimsOf,
  type Account,
  type AccountValues,
} from '../../shared/accounts/records.js';
import { readMeta, sql, writeMeta, type Database } from '../../shared/sql.js';
import {
  inMessages,
  RECORDS_A_MESSAGE,
  type LedgerRecord,
  type RecordKind,
} from '../../shared/wire/records.js';
import { hasUsage, refreshUsed } from './account-usage.js';
import { erasedAtMs, startErasure } from './erasure.js';

export function readRecord(db: Database, kind: RecordKind, key: string): LedgerRecord | undefined {
  const read = (text: string, ...values: string[]): string | undefined =>
    sql<string>(db, `SELECT body FROM ${text}`)
      .pluck()
      .get(...values);
  const body =
    kind === 'change'
      ? read('changes WHERE id = ?', key)
      : ((kind === 'account' ? read('accounts WHERE id = ?', key) : undefined) ??
        read('records WHERE (kind, key) = (?, ?)', kind, key));
  return body === undefined ? undefined : (JSON.parse(body) as LedgerRecord);
}

export function recordKeys(db: Database, kind: 'plan' | 'token'): string[] {
  return sql<string>(db, 'SELECT key FROM records WHERE kind = ?').pluck().all(kind);
}

/** After a split, more than one account may have the claim. */
export function claimants(db: Database, claim: string): string[] {
  return sql<string>(db, 'SELECT account FROM claims WHERE claim = ?').pluck().all(claim);
}

/** A longer list of a pool's members is cut to this many. */
export const MEMBERS_LISTED = 1000;

export function poolMembers(db: Database, pool: string): { id: string; name: string }[] {
  const text = `SELECT id, name FROM accounts WHERE pool = ? LIMIT ${MEMBERS_LISTED}`;
  return sql<{ id: string; name: string }>(db, text).all(pool);
}

/** The result lacks what has not been rolled up. */
export function lastSeenMs(db: Database, id: string): number | undefined {
  const text = 'SELECT last_seen_ms FROM accounts WHERE id = ?';
  return sql<number | null>(db, text).pluck().get(id) ?? undefined;
}

export function hasAccounts(db: Database): boolean {
  return sql(db, 'SELECT 1 FROM accounts LIMIT 1').get() !== undefined;
}

/** These are the lengths of the prefixes of all address ranges that accounts have ever claimed. */
export function prefixLengths(db: Database): number[] {
  return readMeta<number[]>(db, 'prefix_lengths') ?? [];
}

/** A record may be saved any number of times, and in any order. */
export function saveRecords(db: Database, records: readonly LedgerRecord[]): void {
  for (const change of records) {
    const before = readRecord(db, change.kind, change.key);
    const record = mergeRecords(before, change);
    const cycleDays = record.values.cycleDays as number | null | undefined;
    if (cycleDays && cycleDays > (readMeta<number>(db, 'longest_cycle') ?? 0)) {
      writeMeta(db, 'longest_cycle', cycleDays);
    }
    if (record.kind === 'account') saveAccount(db, record, before);
    else if (record.kind === 'change') saveChange(db, record);
    else saveOther(db, record);
  }
}

export function* recordPages(db: Database): Generator<LedgerRecord[]> {
  for (const table of ['records', 'accounts', 'changes']) {
    const after = sql<[number, string]>(
      db,
      `SELECT rowid, body FROM ${table} WHERE rowid > ? ORDER BY rowid LIMIT ${RECORDS_A_MESSAGE.rows}`,
    ).raw();
    for (let rows = after.all(0); rows.length > 0; rows = after.all(rows.at(-1)![0])) {
      yield* inMessages(rows.map(([, body]) => JSON.parse(body) as LedgerRecord));
    }
  }
}

function saveOther(db: Database, record: LedgerRecord): void {
  const insert = sql(
    db,
    'INSERT INTO records VALUES (?, ?, ?) ON CONFLICT (kind, key) DO UPDATE SET body = excluded.body',
  );
  insert.run(record.kind, record.key, JSON.stringify(record));
}

function saveChange(db: Database, record: LedgerRecord): void {
  const { atMs, subject } = record.values as { atMs: number; subject: string };
  if (atMs < (erasedAtMs(db, subject) ?? 0)) return;
  const insert = sql(
    db,
    `INSERT INTO changes VALUES (?, ?, ?, ?) ON CONFLICT (id) DO UPDATE
 SET (at_ms, subject, body) = (excluded.at_ms, excluded.subject, excluded.body)`,
  );
  insert.run(record.key, atMs, subject, JSON.stringify(record));
}

function saveAccount(db: Database, record: LedgerRecord, before: LedgerRecord | undefined): void {
  const id = record.key;
  const [account, old] = [accountOf(record), before && accountOf(before)];
  saveClaims(db, id, claimsOf(old), claimsOf(account));
  if (account && !account.removed) {
    if (before && !old) sql(db, "DELETE FROM records WHERE (kind, key) = ('account', ?)").run(id);
    return saveLiveAccount(db, account, JSON.stringify(record), newestVersionOf(record), !old);
  }
  sql(db, 'DELETE FROM accounts WHERE id = ?').run(id);
  saveOther(db, record);
  const { erasedAtMs: atMs, erasedUids = [] } = record.values as Partial<AccountValues>;
  if (atMs !== undefined && atMs !== before?.values.erasedAtMs)
    startErasure(db, id, erasedUids, atMs);
}

/** The columns beside `body` are for sorting. `counter` names the term whose sum is in `used`. */
function saveLiveAccount(
  db: Database,
  account: Account,
  body: string,
  atMs: number,
  isNew: boolean,
): void {
  const { id, name, plan = null, pool = null, createdMs, terms } = account;
  const endMs = terms.at(-1)!.expiresMs;
  const term = termAt(terms, atMs);
  const listed = [name, plan, pool, Number(account.suspended ?? false), endMs, createdMs];
  sql(
    db,
    `INSERT INTO accounts (id, name, plan, pool, suspended, expires_ms, created_ms, body, counter, used)
     VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?) ON CONFLICT (id) DO UPDATE
     SET (name, plan, pool, suspended, expires_ms, created_ms, body) = (excluded.name, excluded.plan,
       excluded.pool, excluded.suspended, excluded.expires_ms, excluded.created_ms, excluded.body)`,
  ).run(id, ...listed, body, counterId(id, term.id), term.carriedBytes);
  // Reports may have come before their account, but most new accounts have none.
  if (!isNew || hasUsage(db, id)) refreshUsed(db, account, atMs);
}

function saveClaims(db: Database, id: string, before: string[], after: string[]): void {
  for (const claim of before.filter((one) => !after.includes(one))) {
    sql(db, 'DELETE FROM claims WHERE (claim, account) = (?, ?)').run(claim, id);
  }
  for (const claim of after.filter((one) => !before.includes(one))) {
    sql(db, 'INSERT INTO claims VALUES (?, ?) ON CONFLICT DO NOTHING').run(claim, id);
    const bits = prefixLengthOf(claim);
    if (bits === undefined) continue;
    writeMeta(db, 'prefix_lengths', [...new Set([...prefixLengths(db), bits])]);
  }
}
