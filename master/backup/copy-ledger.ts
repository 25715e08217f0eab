import { getOrAdd } from '../../shared/collections.js';
import type { MasterConfig } from '../../shared/config/types.js';
import { Teardown } from '../../shared/daemon/teardown.js';
import { Failure } from '../../shared/failure.js';
import { shardOf } from '../../shared/partitions.js';
import { readMeta, shardsOf, sql, writeMeta, type Database } from '../../shared/sql.js';
import { openDatabase } from '../../shared/sqlite.js';
import { ACCOUNT_SPAN } from '../storage/account-usage.js';
import { LEDGER_SCHEMA, SPAN } from '../storage/schema.js';
import { nameOfLedger, openSource, openTarget } from './ledger-ends.js';

/** Each table has the clause that picks and orders its rows. The others are a store's own. */
export const COPIED_TABLES = {
  runs: "WHERE state = 'folded'",
  usage: '',
  adjustments: '',
  accounts: 'ORDER BY rowid',
  claims: '',
  records: '',
  changes: '',
  account_usage: '',
  erasures: '',
  limit_marks: '',
  shadow_hits: 'ORDER BY position',
  outbox: 'ORDER BY position',
};
const COPIED_META = [
  'timezone',
  'earlier_zones',
  'counts',
  'horizon_ms',
  'runs_horizon',
  'roster',
  'agents',
  'prefix_lengths',
  'longest_cycle',
];
const SUMMED_COLUMNS = ['down', 'up', 'charged', 'used'];
const ROWS_A_STATEMENT = 200;
const ROWS_A_TRANSACTION = 20_000;

type Table = keyof typeof COPIED_TABLES;
type Row = unknown[];

export interface CopyProgress {
  readonly stage: 'copying' | 'checking';
  readonly rows: number;
  readonly of: number;
}

export interface CopyResult {
  readonly rows: number;
  readonly accounts: number;
  /** These are the charged bytes of all months, as the sites' totals and the accounts have them. */
  readonly siteBytes: number;
  readonly accountBytes: number;
}

/** The copy is read back, and each table's count of rows and sums of bytes must equal the source's. */
export async function copyLedger(
  from: MasterConfig,
  to: MasterConfig,
  progress: (now: CopyProgress) => void,
): Promise<CopyResult> {
  if (nameOfLedger(from) === nameOfLedger(to))
    throw new Failure(`both configs name ${nameOfLedger(to)}`);
  const tables = Object.keys(COPIED_TABLES) as Table[];
  const teardown = new Teardown();
  try {
    const source = openSource(from, teardown);
    const target = openTarget(to, tables, teardown);
    const countOf = (table: Table): number =>
      totalOf(
        source,
        `SELECT count(*) FROM (SELECT 1 FROM ${table} ${COPIED_TABLES[table]}) AS copied`,
      );
    const of = tables.reduce((rows, table) => rows + countOf(table), 0);
    const counter = (stage: CopyProgress['stage']): (() => void) => {
      let rows = 0;
      return () => void (++rows % ROWS_A_STATEMENT === 0 && progress({ stage, rows, of }));
    };
    const [copied, checked] = [counter('copying'), counter('checking')];
    const totals = tables.map((table) => copyTable(source, target.db, table, copied));
    tables.forEach((table, place) => {
      const found = visitRows(target.db, table, checked);
      if (found === totals[place]) return;
      throw new Failure(
        `the copy of ${table} has ${found}, and the source ${totals[place]}; no master will start on the copy`,
      );
    });
    for (const key of COPIED_META) {
      const value = readMeta(source, key);
      // A master that once started on the empty target has left its own settings there.
      if (value === undefined) sql(target.db, 'DELETE FROM meta WHERE key = ?').run(key);
      else writeMeta(target.db, key, value);
    }
    const result = {
      rows: of,
      accounts: countOf('accounts'),
      siteBytes: totalOf(
        target.db,
        `SELECT total(charged) FROM usage WHERE span = ${SPAN.month} AND uid = ''`,
      ),
      accountBytes: totalOf(
        target.db,
        `SELECT total(charged) FROM account_usage WHERE span = ${ACCOUNT_SPAN.term}`,
      ),
    };
    target.finish();
    return result;
  } finally {
    await teardown.run();
  }
}

function totalOf(db: Database, text: string): number {
  return shardsOf(db).reduce((total, shard) => total + sql<number>(shard, text).pluck().get()!, 0);
}

/** The target numbers rows for itself, and works out the generated columns, which are not listed. */
export function columnsOf(table: string): string[] {
  const blank = openDatabase(':memory:', LEDGER_SCHEMA);
  const names = sql<string>(blank, 'SELECT name FROM pragma_table_info(?)').pluck().all(table);
  blank.close();
  return names.filter((name) => name !== 'position');
}

/** The result states the table's count of rows and its sums. */
function visitRows(db: Database, table: Table, visit: (row: Row) => void): string {
  const columns = columnsOf(table);
  const sums = SUMMED_COLUMNS.map((name) => ({
    name,
    place: columns.indexOf(name),
    sum: 0n,
  })).filter(({ place }) => place >= 0);
  let rows = 0;
  for (const shard of shardsOf(db)) {
    for (const row of sql<Row>(
      shard,
      `SELECT ${columns.join(', ')} FROM ${table} ${COPIED_TABLES[table]}`,
    )
      .raw()
      .iterate()) {
      rows++;
      for (const one of sums) one.sum += BigInt(row[one.place] as number);
      visit(row);
    }
  }
  return [`${rows} rows`, ...sums.map(({ name, sum }) => `${name} ${sum}`)].join(', ');
}

function copyTable(source: Database, target: Database, table: Table, copied: () => void): string {
  const columns = columnsOf(table);
  const [unit, uid] = [columns.indexOf('unit'), columns.indexOf('uid')];
  const values = `(${columns.map(() => '?').join(', ')})`;
  const waiting = new Map<Database, Row[]>();
  const write = (db: Database, rows: Row[]): void =>
    db
      .transaction(() => {
        while (rows.length > 0) {
          const piece = rows.splice(0, rows.length >= ROWS_A_STATEMENT ? ROWS_A_STATEMENT : 1);
          const text = `INSERT INTO ${table} (${columns.join(', ')}) VALUES ${piece.map(() => values).join(', ')}`;
          sql(db, text).run(piece.flat());
        }
      })
      .immediate();
  const totals = visitRows(source, table, (row) => {
    const db =
      table === 'usage'
        ? shardOf(shardsOf(target), row[unit] as string, row[uid] as string)
        : target;
    const rows = getOrAdd(waiting, db, () => []);
    if (rows.push(row) === ROWS_A_TRANSACTION) write(db, rows);
    copied();
  });
  for (const [db, rows] of waiting) write(db, rows);
  return totals;
}
