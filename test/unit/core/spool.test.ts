import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { SPOOL_SCHEMA } from '../../../local/spool/schema.js';
import { Spool } from '../../../local/spool/spool.js';
import { UsageBatch } from '../../../local/spool/usage-batch.js';
import { QUARTER_MS } from '../../../shared/calendar.js';
import { writeMeta } from '../../../shared/sql.js';
import { openDatabase } from '../../../shared/sqlite.js';
import { scratch } from '../../support/scratch.js';

const IDENTITY = { run: 'r', firstSeq: 5, timesConfirmed: true };

function add(batch: UsageBatch, unit: string, uid: string, down: number, atMs: number) {
  batch.addToRow(batch.addRow(unit, 'both', uid), down, 1, atMs);
}

test('an open batch that is saved again as it grows reads back as the same batch', () => {
  const spool = new Spool(openDatabase(':memory:', SPOOL_SCHEMA));
  const batch = new UsageBatch(IDENTITY);
  for (let round = 0; round < 6; round++) {
    add(batch, '*', `ann ${round}`, 2 ** 40 + round, 7 * QUARTER_MS);
    add(batch, '*.shop', '"李"', round, (7 + (round % 3)) * QUARTER_MS);
    batch.addToRow(0, 5, 6, 7 * QUARTER_MS + round);
    spool.setOpenBatch(batch);
    batch.addToRow(1, 1, 1, 0);
    spool.setOpenBatch(batch);
    expect(spool.openBatch()!.reports()).toEqual(batch.reports());
  }
  spool.setOpenBatch(undefined);
  expect(spool.openBatch()).toBeUndefined();
});

test('a row stays in the same report however its batch grows', () => {
  const batch = new UsageBatch(IDENTITY);
  const placed = new Map<string, number>();
  for (let row = 0; row < 3000; row++) {
    add(batch, row % 7 === 0 ? 'x'.repeat(600) : `unit ${row % 3}`, `user ${row}`, 1, row * 37);
    if (row % 500 !== 499) continue;
    const now = new Map(
      batch
        .reports()
        .flatMap(({ seq, usage }) =>
          usage.flatMap(({ uids }) => uids.map((uid) => [uid, seq] as const)),
        ),
    );
    expect([...placed].filter(([uid, seq]) => now.get(uid) !== seq)).toEqual([]);
    for (const [uid, seq] of now) placed.set(uid, seq);
  }
  expect([placed.size, batch.nextSeq]).toEqual([3000, 9]);
});

/** Gives the reports that a state of an earlier version has once an agent has opened it. */
function migrated(version: number, fill: (db) => void, name = 'edge') {
  const path = join(scratch(), 'agent.db');
  const old = openDatabase(path, {
    ...SPOOL_SCHEMA,
    migrations: SPOOL_SCHEMA.migrations.slice(0, version),
  });
  old.exec("INSERT INTO backlog VALUES (7, '*', 'ann', 100, 200)");
  fill(old);
  old.close();
  const db = openDatabase(path, SPOOL_SCHEMA);
  onTestFinished(() => void db.close());
  const spool = new Spool(db);
  spool.nameMigratedReports(name);
  expect(spool.openBatch()).toBeUndefined();
  return spool.reportsAfter(0, 100).map(({ report }) => report);
}

test('the tables draft and backlog of the first schema become reports, every byte of them', () => {
  const columns = [
    { quarter: 7, unit: '*', uids: ['ann', '12', 'ann'], down: [1, 2 ** 50, 4], up: [0, 8, 16] },
    { quarter: 8, unit: '["x"]', uids: ['Zoë "李"'], down: [32], up: [64] },
  ];
  const reports = migrated(1, (db) =>
    db.prepare('INSERT INTO draft VALUES (?)').run(JSON.stringify(columns)),
  );
  expect(reports.flatMap(({ usage }) => usage)).toMatchObject([
    { quarter: 7, unit: '*', uids: ['12', 'ann'], down: [2 ** 50, 105], up: [8, 216] },
    columns[1],
  ]);
});

test('those of the second schema do too, at the saved count, and after its own reports', () => {
  const reports = migrated(2, (db) => {
    writeMeta(db, 'policy', { header: { count: 'upload' }, parts: [] });
    db.exec(`INSERT INTO reports VALUES ('old', 3, '[]');
      INSERT INTO draft_names VALUES (1, 1, '[[[7,"*"]],[0],["ann"]]'), (1, 1, '[[[8,"*"]],[1],["bob"]]')`);
    db.prepare('INSERT INTO draft_bytes VALUES (1, ?)').run(
      Buffer.from(Float64Array.of(1, 2, 3, 4).buffer),
    );
  });
  expect(reports).toMatchObject([
    { run: 'old', seq: 3 },
    {
      usage: [
        { quarter: 7, count: 'upload', uids: ['ann'], down: [101], up: [202] },
        { quarter: 8, count: 'upload', uids: ['bob'], down: [3], up: [4] },
      ],
    },
  ]);
});

test('two copies of an old state make the same reports, and two agents do not', () => {
  const runOf = (name: string) => migrated(2, () => {}, name)[0].run;
  expect(runOf('edge')).toBe(runOf('edge'));
  expect(runOf('edge')).not.toBe(runOf('other'));
});
