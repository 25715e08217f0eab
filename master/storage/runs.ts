import { QUARTERS_A_DAY, quarterAt } from '../../shared/calendar.js';
import { inPieces } from '../../shared/collections.js';
import { MANY_ROWS, readMeta, sql, writeMeta, type Database } from '../../shared/sql.js';
import { EntrySet, type Ranges } from './entry-set.js';
import { writeRows } from './many-rows.js';

/** `folded` is the stored word for rolled up. `trimmed` entries reach a peer only in a snapshot. */
type RunState = 'folded' | 'trimmed';

/** A run is forgotten when its newest bytes are this old, and a report as old is then not counted. */
const RUN_KEEP_DAYS = 400;
/** This many runs always stay, so that a server that lacks older entries is seen to need a snapshot. */
const LEAST_RUNS = 100;
const RUNS_A_READ = 500;

export function readRuns(db: Database, state: RunState): EntrySet {
  const text = `SELECT run, own.ranges, folded.newest FROM runs AS own JOIN runs AS folded USING (run)
    WHERE own.state = ? AND folded.state = 'folded'`;
  const rows = sql<[string, string, number | null]>(db, text).raw().all(state);
  return new EntrySet(
    rows.map(([run, ranges, newest]) => [run, JSON.parse(ranges) as Ranges, newest]),
    runsHorizon(db),
  );
}

export function addRuns(db: Database, state: RunState, added: EntrySet): void {
  const read = sql<[string, string, number | null]>(
    db,
    'SELECT run, ranges, newest FROM runs WHERE state = ? AND run IN (SELECT value FROM json_each(?))',
  ).raw();
  const write = `INSERT INTO runs SELECT ?, * FROM ${MANY_ROWS} AS added WHERE true
    ON CONFLICT (state, run) DO UPDATE SET ranges = excluded.ranges, newest = excluded.newest`;
  for (const listed of inPieces(added.list(), RUNS_A_READ)) {
    const merged = new EntrySet(listed);
    const stored = read.all(state, JSON.stringify(listed.map(([run]) => run)));
    merged.merge(
      stored.map(([run, ranges, newest]) => [run, JSON.parse(ranges) as Ranges, newest]),
    );
    const rows = merged
      .list()
      .map(([run, ranges, newest]) => [run, JSON.stringify(ranges), newest ?? null]);
    writeRows(db, write, rows, state);
  }
  if (added.horizon > runsHorizon(db)) writeMeta(db, 'runs_horizon', added.horizon);
}

/** Runs of 0.2.0 have no age, so theirs is counted from this quarter. */
export function dateRuns(db: Database, quarter: number): void {
  sql(db, "UPDATE runs SET newest = ? WHERE state = 'folded' AND newest IS NULL").run(quarter);
}

/**
 * This forgets old runs, and returns the horizon. The horizon rises only just past the runs that go,
 * so a wrong clock can't put it ahead of the reports that are still to come.
 */
export function pruneRuns(db: Database, isShared = false): number {
  const nowMs = readMeta<number>(db, 'horizon_ms') ?? 0;
  const oldestKept = sql<number | null>(
    db,
    `SELECT folded.newest FROM runs AS own JOIN runs AS folded USING (run)
     WHERE own.state = 'trimmed' AND folded.state = 'folded'
     ORDER BY folded.newest DESC LIMIT 1 OFFSET ${LEAST_RUNS - 1}`,
  )
    .pluck()
    .get();
  const before = Math.min(
    isShared ? Infinity : (oldestKept ?? 0),
    quarterAt(nowMs) - RUN_KEEP_DAYS * QUARTERS_A_DAY,
  );
  const old = "FROM runs WHERE state = 'folded' AND newest < ?";
  const newestOld = sql<number | null>(db, `SELECT max(newest) ${old}`).pluck().get(before);
  const horizon = Math.max(runsHorizon(db), (newestOld ?? -1) + 1);
  if (horizon > runsHorizon(db)) writeMeta(db, 'runs_horizon', horizon);
  sql(db, `DELETE FROM runs WHERE run IN (SELECT run ${old})`).run(horizon);
  return horizon;
}

function runsHorizon(db: Database): number {
  return readMeta<number>(db, 'runs_horizon') ?? 0;
}
