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
  // The cases follow the further workers, beside a first one that runs steadily.
  const first = started.shift()!;
  sizes.shift();
  return { clock, pool, first, started, warnings, sizes };
}

test('a worker that is renewed is followed at once, and counts as no restart', () => {
  const { pool, first, started } = setUp(1);
  pool.renew(1);
  expect([first.drainMs, started]).toEqual([DRAIN_MS, []]);
  first.end('status 0');
  expect([started.map(({ slot }) => slot), pool.restarts]).toEqual([[1], 0]);
});

test('a worker that keeps ending waits ever longer, and its warning goes once it has run steadily', () => {
  const { clock, pool, started, warnings } = setUp(2);
  for (let ends = 1; ends <= 9; ends++) {
    started.at(-1)!.end('status 1');
    expect(warnings.has('worker 2')).toBe(ends >= 3);
    while (started.length === ends) clock.runTo(clock.monotonicMs() + 100);
  }
  const pauses = started.slice(1).map(({ atMs }, i) => atMs - started[i].atMs);
  expect(pauses).toEqual([100, 200, 400, 800, 1600, 3200, 6400, 10_000, 10_000]);
  pool.serves(2);
  clock.runTo(clock.monotonicMs() + 10_000);
  expect(warnings.get('worker 2')).toBeUndefined();
});

test('a worker whose start takes long to fail is warned of too', () => {
  const { clock, started, warnings } = setUp(2);
  for (let ends = 1; ends <= 3; ends++) {
    clock.runTo(clock.monotonicMs() + 20_000);
    started.at(-1)!.end('its state is in use');
  }
  expect(warnings.get('worker 2')).toBe('Worker 2 ends again and again: its state is in use');
});

test('a slot that is wanted again while its worker drains gets a new one, but only afterwards', () => {
  const { pool, started, sizes } = setUp(2);
  pool.resize(1);
  expect([started[0].drainMs, pool.takenSlots]).toEqual([RETIRE_MS, [1, 2]]);
  pool.resize(2);
  expect(started).toMatchObject([{ drainMs: DRAIN_MS }]);
  started[0].end('status 0');
  expect(started.map(({ slot }) => slot)).toEqual([2, 2]);
  expect([sizes, pool.restarts]).toEqual([[2, 2], 0]);
});

test('a stop hurries a draining worker, waits for it, and starts no replacement', async () => {
  const { clock, pool, first, started, sizes } = setUp(3);
  pool.resize(2);
  started[0].end('SIGKILL');
  let stopped = false;
  const stopping = pool.stop().then(() => (stopped = true));
  clock.runTo(60_000);
  await Promise.resolve();
  expect([stopped, started.length, started[1].drainMs]).toEqual([false, 2, DRAIN_MS]);
  started[1].end('status 0');
  first.end('status 0');
  await stopping;
  expect([sizes.at(-1), pool.takenSlots]).toEqual([0, []]);
});
