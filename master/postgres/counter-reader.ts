import type { Windows } from '../../shared/calendar.js';
import { CounterMap, getOrAdd } from '../../shared/collections.js';
import { shardOf } from '../../shared/partitions.js';
import { sql } from '../../shared/sql.js';
import type { CounterKey } from '../../shared/uid.js';
import {
  CounterReader,
  type StoredCounter,
  type WantedCounter,
} from '../storage/counter-queries.js';
import { SPAN } from '../storage/schema.js';
import type { PostgresDatabase } from './database.js';
import { arrayText } from './dialect.js';

/** Each sum is a search by the whole key, so one plan suits any number of counters and any statistics. */
function batchQuery(rolledUp: string): string {
  const ofKey = 'uid = keys.uid AND unit = keys.unit';
  const charged = (span: string | number, start: string): string =>
    `(SELECT charged FROM usage WHERE span = ${span} AND start = ${start} AND ${ofKey})`;
  const part = (span: number, start: string): string =>
    `CASE WHEN month IS NULL THEN 0 ELSE coalesce(${charged(span, start)}, 0) END`;
  return `SELECT coalesce(month, 0), ${part(SPAN.day, '$5')}, ${part(SPAN.quarter, '$6')},
      (${rolledUp}), (SELECT count(*) > 0 FROM adjustments WHERE ${ofKey})
    FROM unnest($1::text[], $2::text[]) WITH ORDINALITY AS keys (uid, unit, place),
      LATERAL (SELECT sum(${charged('$3', 'number')}) FROM unnest($4::integer[]) AS number) AS sums (month)
    ORDER BY place`;
}

/** A round trip costs more than reading a hundred counters, so they are read in batches. */
export class PostgresCounterReader extends CounterReader {
  override readonly readsInBatches = true;

  private readonly query = batchQuery(this.rolledUp);
  private readonly shards: readonly PostgresDatabase[];
  private readonly readers: readonly CounterReader[];
  /** These hold only inside `together`, where this master's journal cannot move on. */
  private loaded: CounterMap<WantedCounter & { stored: StoredCounter }> | undefined;

  constructor(
    private readonly first: PostgresDatabase,
    owner: string,
  ) {
    super(first, owner);
    this.shards = first.shards ?? [first];
    this.readers = this.shards.map((db) => new CounterReader(db, owner));
  }

  override read(unit: string, uid: string, windows: Windows): StoredCounter {
    const loaded = this.loaded?.get(unit, uid);
    if (loaded?.windows === windows) return loaded.stored;
    return this.readMany(shardOf(this.shards, unit, uid), windows, [{ unit, uid }])[0]!;
  }

  override readAround(
    ...parameters: Parameters<CounterReader['readAround']>
  ): ReturnType<CounterReader['readAround']> {
    return shardOf(this.readers, parameters[0], parameters[1]).readAround(...parameters);
  }

  override preload(wanted: readonly WantedCounter[]): void {
    const { loaded } = this;
    if (!loaded) return;
    const groups = new Map<PostgresDatabase, Map<Windows, CounterKey[]>>();
    for (const one of wanted) {
      const byWindows = getOrAdd(groups, shardOf(this.shards, one.unit, one.uid), () => new Map());
      getOrAdd(byWindows, one.windows, () => []).push(one);
    }
    for (const [db, byWindows] of groups) {
      for (const [windows, keys] of byWindows) {
        this.readMany(db, windows, keys).forEach((stored, place) => {
          const { unit, uid } = keys[place]!;
          if (!loaded.get(unit, uid)) loaded.add({ unit, uid, windows, stored });
        });
      }
    }
  }

  override together(work: () => void): void {
    if (this.loaded) return work();
    this.loaded = new CounterMap();
    try {
      work();
    } finally {
      this.loaded = undefined;
    }
  }

  private readMany(
    db: PostgresDatabase,
    windows: Windows,
    keys: readonly CounterKey[],
  ): StoredCounter[] {
    const { resetDay, monthNumber, firstDayNumber, endDayNumber, dayNumber, quarter } = windows;
    const days = Array.from(
      { length: endDayNumber - firstDayNumber },
      (_, i) => firstDayNumber + i,
    );
    const { rows } = db.queryPrepared(this.query, [
      arrayText(keys.map(({ uid }) => uid)),
      arrayText(keys.map(({ unit }) => unit)),
      String(resetDay === 1 ? SPAN.month : SPAN.day),
      arrayText(resetDay === 1 ? [monthNumber] : days),
      String(dayNumber),
      String(quarter.start),
    ]);
    const stored = rows as StoredCounter[];
    if (db === this.first) return stored;
    const text =
      'SELECT DISTINCT uid FROM adjustments WHERE uid IN (SELECT value FROM json_each(?))';
    const adjusted = new Set(
      sql<string>(this.first, text)
        .pluck()
        .all(JSON.stringify(keys.map(({ uid }) => uid))),
    );
    keys.forEach(({ uid }, place) => (stored[place]![4] = adjusted.has(uid) ? 1 : 0));
    return stored;
  }
}
