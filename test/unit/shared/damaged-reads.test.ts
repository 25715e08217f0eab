import { closeSync, openSync, statSync, writeSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { SPOOL_SCHEMA } from '../../../local/spool/schema.js';
import { Spool } from '../../../local/spool/spool.js';
import { explainReads, openDatabase, openForReading } from '../../../shared/sqlite.js';
import { scratch } from '../../support/scratch.js';

test('damage that is found while iterating is explained, and ends a list of checkpoints', () => {
  const path = join(scratch(), 'agent.db');
  const writer = openDatabase(path, SPOOL_SCHEMA);
  const written = new Spool(writer);
  written.transaction(() => {
    for (let i = 1000; i < 2000; i++) written.setCheckpoint(`log ${i}`, { value: 'x'.repeat(100) });
  });
  writer.close();
  const file = openSync(path, 'r+');
  writeSync(file, Buffer.alloc(4096, 0xff), 0, 4096, statSync(path).size - 4096);
  closeSync(file);

  const problems: string[] = [];
  const db = explainReads(openForReading(path), ({ message }) => problems.push(message));
  onTestFinished(() => void db.close());
  const read = [...new Spool(db, (problem) => problems.push(problem)).checkpointsUnder('log ')];
  expect(read.length).toBeGreaterThan(0);
  expect(read.length).toBeLessThan(1000);
  expect(problems).toEqual(
    Array(2).fill(expect.stringContaining(`cannot read ${path}: it is damaged`)),
  );
});
