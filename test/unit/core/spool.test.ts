import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { Spool, SPOOL_SCHEMA } from '../../../local/agent/spool.js';
import { Tally } from '../../../local/agent/tally.js';
import { openDatabase } from '../../../shared/sqlite.js';
import { scratch } from '../../support/scratch.js';

const rowsOf = (tally: Tally) => [...tally.batches()].flat();

test('a draft that is written again as its tally grows reads back as that tally', () => {
  const db = openDatabase(':memory:', SPOOL_SCHEMA);
  const spool = new Spool(db);
  let tally = new Tally();
  for (let round = 0; round < 6; round++) {
    tally.add(7, '*', `ann ${round}`, 2 ** 40 + round, 1);
    tally.add(7 + (round % 3), '*.shop', '"李"', round, 0);
    tally.addToRow(0, 5, 6);
    spool.setDraft(tally);
    tally.addToRow(1, 1, 1);
    spool.setDraft(tally);
    expect(rowsOf(spool.draft())).toEqual(rowsOf(tally));
    // As after a restart.
    if (round === 3) tally = spool.draft();
  }
  spool.setDraft(undefined);
  expect(spool.draft().rows).toBe(0);
});

test('a draft in the first schema joins the backlog, every byte of it', () => {
  const path = join(scratch(), 'agent.db');
  const old = openDatabase(path, { ...SPOOL_SCHEMA, migrations: [SPOOL_SCHEMA.migrations[0]] });
  const sheets = [
    { quarter: 7, unit: '*', uids: ['ann', '12', 'ann'], down: [1, 2 ** 50, 4], up: [0, 8, 16] },
    { quarter: 8, unit: '["x"]', uids: ['Zoë "李"'], down: [32], up: [64] },
  ];
  old.prepare('INSERT INTO draft VALUES (?)').run(JSON.stringify(sheets));
  old.exec("INSERT INTO backlog VALUES (7, '*', 'ann', 100, 200)");
  old.close();

  const db = openDatabase(path, SPOOL_SCHEMA);
  onTestFinished(() => void db.close());
  const spool = new Spool(db);
  expect(spool.draft().rows).toBe(0);
  expect(rowsOf(spool.takeBacklog(1))).toEqual([
    { quarter: 7, unit: '*', uids: ['12', 'ann'], down: [2 ** 50, 105], up: [8, 216] },
    sheets[1],
  ]);
});
