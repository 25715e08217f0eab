import { pino } from 'pino';
import { expect, test } from 'vitest';
import { DRAIN_MS, RETIRE_MS, WorkerPool } from '../../../local/workers/pool.js';
import { ManualClock } from '../../support/manual-clock.js';

function setUp(count: number) {
  const clock = new ManualClock();
  const started: { slot: number; atMs: number; drainMs?: number; end(how: string): void }[] = [];
  const warnings = new Map<string, string | undefined>();
  const sizes: number[] = [];
  const pool = new WorkerPool({
    spawn(slot, end) {
      const worker = { slot, atMs: clock.monotonicMs(), end };
      started.push(worker);
      return { stop: (drainMs) => Object.assign(worker, { drainMs }) };
    },
    resized: (processes) => sizes.push(processes),
    setWarning: (key, sentence) => warnings.set(key, sentence),
    clock,
    log: pino({ enabled: false }),
  });
  pool.resize(count);
  return { clock, pool, started, warnings, sizes };
}

test('one worker needs no process and no timer', async () => {
  const { clock, pool, started, sizes } = setUp(1);
  expect([started, sizes, clock.timers]).toEqual([[], [], []]);
  await pool.stop();
});

test('a worker that keeps ending waits ever longer, and its warning goes once it has run steadily', () => {
  const { clock, started, warnings } = setUp(2);
  for (let ends = 1; ends <= 9; ends++) {
    started.at(-1)!.end('status 1');
    expect(warnings.has('worker 2')).toBe(ends >= 3);
    clock.runTo(clock.timers[0].atMs);
  }
  const pauses = started.slice(1).map(({ atMs }, i) => atMs - started[i].atMs);
  expect(pauses).toEqual([100, 200, 400, 800, 1600, 3200, 6400, 10_000, 10_000]);
  clock.runTo(clock.monotonicMs() + 10_000);
  expect(warnings.get('worker 2')).toBeUndefined();
});

test('a slot that is wanted again while its worker drains gets a new one, but only afterwards', () => {
  const { pool, started, sizes } = setUp(2);
  pool.resize(1);
  expect([started[0].drainMs, pool.isTaken(2)]).toEqual([RETIRE_MS, true]);
  pool.resize(2);
  expect(started).toMatchObject([{ drainMs: DRAIN_MS }]);
  started[0].end('status 0');
  expect(started.map(({ slot }) => slot)).toEqual([2, 2]);
  expect([sizes, pool.restarts]).toEqual([[2, 2], 0]);
});

test('a stop hurries a draining worker, waits for it, and starts no replacement', async () => {
  const { clock, pool, started, sizes } = setUp(3);
  pool.resize(2);
  started[0].end('SIGKILL');
  let stopped = false;
  const stopping = pool.stop().then(() => (stopped = true));
  clock.runTo(60_000);
  await Promise.resolve();
  expect([stopped, started.length, started[1].drainMs]).toEqual([false, 2, DRAIN_MS]);
  started[1].end('status 0');
  await stopping;
  expect([sizes.at(-1), pool.isTaken(2), pool.isTaken(3)]).toEqual([1, false, false]);
});
