import * as fs from 'node:fs';
import { dirname, join } from 'node:path';
import { gzipSync } from 'node:zlib';
import fc from 'fast-check';
import { expect, onTestFinished, test } from 'vitest';
import { startAccessLog } from '../../../local/front-ends/access-log/follow.js';
import { MAX_LINE_BYTES } from '../../../local/front-ends/access-log/log-file.js';
import { isRotatedName } from '../../../local/front-ends/access-log/rotated.js';
import type { FrontEnd } from '../../../local/front-ends/front-end.js';
import { logLine } from '../../support/nginx-wire.js';
import { recordingContext } from '../../support/recording-gate.js';
import { scratch } from '../../support/scratch.js';
import { until } from '../../support/wait.js';

/** A log whose lines are numbered by their size, so that a lost or doubled one shows. */
function setUp(file = join(scratch(), 'weir.log')) {
  const context = recordingContext();
  let follower: FrontEnd | undefined;
  let written = 0;
  const lines = (count: number) =>
    Array.from({ length: count }, () => logLine({ down: ++written })).join('');
  const stop = () => follower?.close(0);
  onTestFinished(stop);
  return {
    ...context,
    file,
    lines,
    stop,
    append: (count: number, to = file) => fs.appendFileSync(to, lines(count)),
    async start() {
      follower = await startAccessLog({ file }, context);
      await until('the first scan', () => context.gate.checkpoints.size > 0 || !context.gate.ready);
    },
    compress(from: string, to = `${from}.gz`) {
      fs.writeFileSync(to, gzipSync(fs.readFileSync(from)));
      fs.rmSync(from);
    },
    async counted() {
      const { charges } = context.gate;
      await until(`${written} lines`, () => charges.length >= written);
      const sizes = charges.map(({ down }) => down).sort((a, b) => a - b);
      expect(sizes).toEqual(Array.from({ length: written }, (_, i) => i + 1));
    },
  };
}

test('waits for rules, and for a file whose folder does not exist yet', async () => {
  const log = setUp(join(scratch(), 'later', 'weir.log'));
  log.gate.ready = false;
  await log.start();
  fs.mkdirSync(dirname(log.file));
  log.append(3);
  log.gate.ready = true;
  await log.counted();
});

test('refuses to start on something that is not a file', async () => {
  await expect(setUp(scratch()).start()).rejects.toThrow('(access_log): it is not a regular file');
});

test('counts a half-written line once it is whole, also after a restart', async () => {
  const log = setUp();
  log.append(2);
  const line = log.lines(1);
  fs.appendFileSync(log.file, line.slice(0, -2));
  await log.start();
  await until('the whole lines', () => log.gate.charges.length === 2);
  await log.stop();
  await log.start();
  fs.appendFileSync(log.file, line.slice(-2));
  await log.counted();
});

test('dates bytes by their line, and gives an over-long UID to the anonymous user', async () => {
  const log = setUp();
  fs.writeFileSync(log.file, logLine({ endedMs: Date.now() - 3_600_000 }));
  fs.appendFileSync(log.file, logLine({ endedMs: Date.now() + 3_600_000, uid: 'x'.repeat(256) }));
  await log.start();
  await until('both', () => log.gate.charges.length === 2);
  const [past, future] = log.gate.charges;
  expect(Math.floor(past.ageMs! / 600_000)).toBe(6);
  expect(future).toMatchObject({ ageMs: 0, uid: '-1' });
});

test('goes on after unreadable and over-long lines, and tells of them', async () => {
  const log = setUp();
  const tooLong = 'x'.repeat(2 * MAX_LINE_BYTES) + logLine();
  fs.writeFileSync(log.file, `junk\n${log.lines(1)}${tooLong}${log.lines(1)}${'?\n'.repeat(50)}`);
  log.append(1);
  await log.start();
  await log.counted();
  expect(await log.metrics.metrics()).toContain('result="unreadable"} 52');
  expect(log.logged.filter((message) => message.includes('skipped'))).toHaveLength(10);
});

test('counts lines that come late to a renamed file', async () => {
  const log = setUp();
  log.append(100);
  await log.start();
  fs.renameSync(log.file, `${log.file}.1`);
  log.append(100);
  await log.counted();
  log.append(10, `${log.file}.1`);
  await log.counted();
});

test('catches up on several rotations while it was down, gzip included', async () => {
  const log = setUp();
  log.append(3000);
  await log.start();
  await log.counted();
  await log.stop();
  for (const number of [3, 2, 1]) {
    log.append(3000);
    fs.renameSync(log.file, `${log.file}.${number}`);
    if (number > 1) log.compress(`${log.file}.${number}`);
  }
  await log.start();
  await log.counted();
});

test('finds its file under any name, and warns when it is gone', async () => {
  const log = setUp();
  log.append(1);
  await log.start();
  await log.stop();
  log.append(2);
  fs.renameSync(log.file, join(dirname(log.file), 'put-aside'));
  log.append(1);
  await log.start();
  await log.counted();
  await log.stop();
  await log.start();
  await log.stop();
  fs.rmSync(log.file);
  await log.start();
  await until('the warning', () => log.logged.some((line) => line.includes('unread lines')));
});

test('tells a longer new file on the same inode from the old one', async () => {
  const log = setUp();
  log.append(5);
  await log.start();
  await log.counted();
  await log.stop();
  fs.writeFileSync(log.file, log.lines(9));
  await log.start();
  await log.counted();
});

test('goes on at the end of a file that has lost its last lines', async () => {
  const log = setUp();
  log.append(5);
  const { size } = fs.statSync(log.file);
  log.append(5);
  await log.start();
  await log.counted();
  fs.truncateSync(log.file, size);
  await until('the warning', () => log.logged.some((line) => line.includes('lost its end')));
  log.append(1);
  await log.counted();
});

test('leaves alone what was rotated before it first ran, and the logs of others', async () => {
  const log = setUp();
  fs.writeFileSync(`${log.file}.1`, logLine());
  fs.writeFileSync(`${log.file}.2.gz`, gzipSync(logLine()));
  log.append(1);
  await log.start();
  await log.stop();
  log.compress(`${log.file}.1`, `${log.file}.3.gz`);
  fs.writeFileSync(`${log.file}.4.gz`, 'not gzip');
  fs.writeFileSync(log.file.replace(/\.log$/, '-2.log'), logLine());
  log.append(1, `${log.file}.5`);
  await log.start();
  await log.counted();
  await until('the warning', () => log.logged.some((line) => line.includes('a rotated access')));
});

test('knows the names that rotation gives', () => {
  const rotated = ['a.log.0', 'a.log.12.gz', 'a.log-20270101', 'a-2027-01-01T00-00-00.000.log.gz'];
  const others = ['a-2.log', 'a.log.1.xz', 'a.logs', 'b.log.1', 'a.log.pos'];
  expect([...rotated, ...others].filter((name) => isRotatedName(name, 'a.log'))).toEqual(rotated);
});

test('counts each line once through any run of writes, rotations and restarts', async () => {
  const step = fc.constantFrom('write', 'write', 'rename', 'copytruncate', 'gzip', 'down', 'up');
  const property = fc.asyncProperty(fc.array(step, { minLength: 20 }), async (steps) => {
    const log = setUp();
    const plain: string[] = [];
    let rotations = 0;
    log.append(1);
    await log.start();
    for (const action of [...steps, 'up', 'write']) {
      if (action === 'write') log.append(7);
      if (action === 'down' || action === 'up') await log.stop();
      if (action === 'up') await log.start();
      if (action === 'gzip' && plain.length > 0) log.compress(plain.shift()!);
      if (action === 'rename' || action === 'copytruncate') {
        plain.push(`${log.file}.${++rotations}`);
        (action === 'rename' ? fs.renameSync : fs.copyFileSync)(log.file, plain.at(-1)!);
        fs.writeFileSync(log.file, '');
      }
      await fs.promises.stat(log.file);
    }
    await log.counted();
    await log.stop();
  });
  await fc.assert(property, { seed: 3, numRuns: 15, endOnFailure: true });
});
