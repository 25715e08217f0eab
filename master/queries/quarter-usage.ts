import { ACCOUNT } from '../../shared/accounts/counters.js';
import { within, type Span } from '../../shared/calendar.js';
import { partitionsOfShard } from '../../shared/partitions.js';
import { shardsOf, sql, type Database } from '../../shared/sql.js';
import { TOTAL, type CounterKey } from '../../shared/uid.js';
import { decodeEntry } from '../../shared/wire/entry.js';
import { journalAfter, rolledUpPosition } from '../storage/journal-table.js';
import { SPAN } from '../storage/schema.js';
import { entriesAfter, journalOwners } from '../storage/shared-journal.js';

const PAGE_ROWS = 5000;

/** These bytes moved, whatever they were charged as. */
export interface QuarterUsage extends CounterKey {
  readonly quarter: number;
  readonly down: number;
  readonly up: number;
}

/**
 * This visits each user's usage in some quarters, with what the journals hold that is not rolled up.
 * It needs no master, and a running one does not disturb it. A counter may come several times.
 */
export function visitQuarterUsage(
  db: Database,
  isShared: boolean,
  spans: readonly Span[],
  visit: (usage: QuarterUsage) => void,
): void {
  const visitShard = (shard: Database, owners: readonly string[]): void => {
    for (const span of spans) visitTable(shard, span, visit);
    const partitions = partitionsOfShard(shardsOf(db), shard);
    const foldedOf = (owner: string): number =>
      sql<number>(shard, 'SELECT position FROM folded WHERE owner = ?').pluck().get(owner) ?? 0;
    const journals = isShared
      ? owners.map((owner) => entriesAfter(db, owner, foldedOf(owner)))
      : [journalAfter(db, rolledUpPosition(db))];
    for (const journal of journals) {
      for (const { body } of journal) {
        const entry = decodeEntry(body);
        if (entry.type !== 'report') continue;
        for (const { quarter, unit, uids, down, up } of entry.usage) {
          if (unit === ACCOUNT || !spans.some((span) => within(span, quarter))) continue;
          uids.forEach((uid, i) => {
            if (partitions.hasCounter(unit, uid))
              visit({ quarter, unit, uid, down: down[i]!, up: up[i]! });
          });
        }
      }
    }
  };
  // The journals' snapshot is the oldest, so whatever has left them is in each later one's tables.
  db.transaction(() => {
    const owners = isShared ? journalOwners(db) : [];
    visitShard(db, owners);
    for (const shard of shardsOf(db).slice(1)) shard.transaction(() => visitShard(shard, owners))();
  })();
}

function visitTable(db: Database, span: Span, visit: (usage: QuarterUsage) => void): void {
  const page = sql<QuarterUsage>(
    db,
    `SELECT start AS quarter, uid, unit, down, up FROM usage
     WHERE span = ${SPAN.quarter} AND (start, uid, unit) > (?, ?, ?) AND start < ?
     ORDER BY start, uid, unit LIMIT ${PAGE_ROWS}`,
  );
  let last = { quarter: span.start, uid: TOTAL, unit: '' };
  for (let rows; (rows = page.all(last.quarter, last.uid, last.unit, span.end)).length > 0;) {
    for (const row of rows) if (row.uid !== TOTAL) visit(row);
    last = rows.at(-1)!;
  }
}
