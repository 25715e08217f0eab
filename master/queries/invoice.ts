// A cycle is a month or `cycle_days` of one term, cut short where the term starts or ends. The cycles
// of a term follow each other without a gap, so every byte is on exactly one invoice.
import { accountTerms } from '../../rules/account-terms.js';
import { ACCOUNT, counterId, PREPAID } from '../../shared/accounts/counters.js';
import { settingsBefore } from '../../shared/accounts/earlier.js';
import { accountOf, viewOf, type Account, type DatedTerm } from '../../shared/accounts/records.js';
import { LAST_QUARTER, QUARTER_MS, quarterAt, type Calendar } from '../../shared/calendar.js';
import { getOrAdd } from '../../shared/collections.js';
import { sql, type Database } from '../../shared/sql.js';
import { UNDO_PREFIX } from '../../shared/wire/entry.js';
import type { LedgerRecord } from '../../shared/wire/records.js';
import { amountsIn, type Amounts } from '../storage/account-usage.js';
import { readRecord } from '../storage/record-tables.js';
import { storedCalendar } from '../storage/settings.js';

export interface EndedCycle extends Amounts {
  readonly account: string;
  readonly pool: string | null;
  /** The account had this plan at the cycle's end. */
  readonly plan: string | null;
  readonly startMs: number;
  readonly endMs: number;
  readonly toppedUp: number;
}

/** Accounts are listed by name, and then the removed ones by id. This is the last that was listed. */
export interface InvoiceKey {
  readonly removed: boolean;
  readonly name: string;
  readonly id: string;
}

interface InvoiceListing {
  /** The cycles end after this time, and no later than `throughMs`. */
  readonly afterMs: number;
  readonly throughMs: number;
  readonly after: InvoiceKey | undefined;
  /** A page covers this many accounts, which may have any number of cycles each. */
  readonly accounts: number;
}

interface Sources {
  readonly db: Database;
  readonly calendar: Calendar;
  readonly planValues: (name: string) => LedgerRecord['values'];
}

export function listEndedCycles(
  db: Database,
  listing: InvoiceListing,
): { rows: EndedCycle[]; next: InvoiceKey | undefined } {
  const { after: { removed, name, id } = { removed: false, name: '', id: '' }, accounts } = listing;
  const found = sql<{ name: string; id: string; body: string }>(
    db,
    removed
      ? `SELECT '' AS name, key AS id, body FROM records WHERE kind = 'account' AND key > @id
         ORDER BY key LIMIT @accounts`
      : `SELECT name, id, body FROM accounts WHERE (name, id) > (@name, @id)
         ORDER BY name, id LIMIT @accounts`,
  ).all({ name, id, accounts });
  const plans = new Map<string, LedgerRecord['values']>();
  const planValues: Sources['planValues'] = (plan) =>
    getOrAdd(plans, plan, () => readRecord(db, 'plan', plan)?.values ?? {});
  const sources = { db, calendar: storedCalendar(db), planValues };
  const rows = found.flatMap(({ body }) =>
    cyclesOf(JSON.parse(body) as LedgerRecord, listing, sources),
  );
  const last = found[accounts - 1];
  if (last) return { rows, next: { removed, name: last.name, id: last.id } };
  if (removed) return { rows, next: undefined };
  const after = { removed: true, name: '', id: '' };
  const rest = listEndedCycles(db, { ...listing, after, accounts: accounts - found.length });
  return { rows: [...rows, ...rest.rows], next: rest.next };
}

function cyclesOf(
  record: LedgerRecord,
  { afterMs, throughMs }: InvoiceListing,
  sources: Sources,
): EndedCycle[] {
  const account = accountOf(record);
  if (!account) return [];
  const { db } = sources;
  // The version of a value is the time at which it was written.
  const removedMs = account.removed ? (record.versions?.removed ?? record.version) : Infinity;
  const pool = account.pool && (readRecord(db, 'account', account.pool)?.values.name as string);
  return account.terms.flatMap((term, place) => {
    const counter = counterId(account.id, term.id);
    const termStartMs = Math.max(term.startMs ?? Infinity, account.createdMs);
    const nextMs = account.terms[place + 1]?.fromMs ?? Infinity;
    const termEndMs = Math.min(term.expiresMs ?? Infinity, nextMs, removedMs);
    const boundBy = (atMs: number): number => lastBoundBy(atMs, record, account, term, sources);
    const cycles: EndedCycle[] = [];
    let endMs = termEndMs <= throughMs ? termEndMs : boundBy(throughMs);
    while (endMs > Math.max(afterMs, termStartMs)) {
      const startMs = Math.max(termStartMs, boundBy(endMs - 1));
      // The first and the last cycle also take what an agent's clock has put outside the term.
      const span = {
        start: startMs === termStartMs ? 0 : quarterAt(startMs),
        end: endMs === termEndMs ? LAST_QUARTER : quarterAt(endMs),
      };
      cycles.unshift({
        account: account.name,
        pool: pool ?? null,
        plan: settingsBefore(record.values, endMs).settings.plan ?? null,
        startMs,
        endMs,
        ...amountsIn(db, counter, span),
        toppedUp: toppedUp(db, counter, span.start * QUARTER_MS, span.end * QUARTER_MS),
      });
      endMs = startMs;
    }
    return cycles;
  });
}

/** This is the last time up to `atMs` at which a cycle began, by the settings that held then. */
function lastBoundBy(
  atMs: number,
  record: LedgerRecord,
  account: Account,
  term: DatedTerm,
  { calendar, planValues }: Sources,
): number {
  for (let ms = atMs; ;) {
    const own = settingsBefore(record.values, ms);
    const plan = settingsBefore(own.settings.plan ? planValues(own.settings.plan) : {}, ms);
    const view = viewOf({ ...account, ...own.settings }, plan.settings);
    const { resetDay, cycle } = accountTerms(view, term).renewing;
    const boundMs = calendar.windowsAt(quarterAt(ms), resetDay, cycle).month.start * QUARTER_MS;
    const sinceMs = Math.max(own.sinceMs, plan.sinceMs);
    if (boundMs > sinceMs || sinceMs === 0) return boundMs;
    ms = sinceMs;
  }
}

/** Top-ups that were undone are left out. */
function toppedUp(db: Database, counter: string, fromMs: number, untilMs: number): number {
  return sql<number>(
    db,
    `SELECT total(CAST(body ->> 'bytes' AS BIGINT)) FROM adjustments AS topup
     WHERE uid = ? AND unit IN ('${ACCOUNT}', '${PREPAID}') AND at_ms >= ? AND at_ms < ?
       AND NOT EXISTS (SELECT 1 FROM adjustments WHERE id = '${UNDO_PREFIX}' || topup.id)`,
  )
    .pluck()
    .get(counter, fromMs, untilMs)!;
}
