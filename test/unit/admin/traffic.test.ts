import { expect, test } from 'vitest';
import { TRAFFIC_SECONDS, TrafficMeter } from '../../../master/monitoring/traffic.js';
import { systemClock } from '../../../shared/clock.js';

test('the ring shows whole seconds, forgets old ones, and leaves out late reports', () => {
  let nowMs = 0;
  const clock = { ...systemClock, monotonicMs: () => nowMs, wallMs: () => 9_000_000 };
  const meter = new TrafficMeter(clock);
  const report = (down: number, quarter = 10) => {
    const usage = [{ quarter, unit: '*', uids: ['a', 'b'], down: [down, down], up: [0, 1] }];
    meter.add({ type: 'report', run: 'r', seq: 0, usage });
  };
  report(5);
  nowMs = 2500;
  report(7);
  report(1000, 8);
  expect(meter.recent(3).down).toEqual([0, 10, 0]);
  nowMs = 3000;
  expect(meter.recent(3)).toMatchObject({ down: [10, 0, 14], up: [1, 0, 1] });
  nowMs += (TRAFFIC_SECONDS + 1) * 1000;
  expect(meter.recent(TRAFFIC_SECONDS).down.filter(Boolean)).toEqual([]);
  expect(meter.bytes.down).toBe(2024);
});
