import { expect, test } from 'vitest';
import { MasterLossDetector } from '../../../local/link/master-loss-detector.js';

const waiting = (longestWaitMs: number) => ({ linked: true, heldBack: false, longestWaitMs });

/** When a wait that began at `sinceMs` runs out, looking every `stepMs` from `fromMs` on. */
function spentAtMs(detector: MasterLossDetector, sinceMs: number, fromMs: number, stepMs = 50) {
  let nowMs = fromMs;
  while (!detector.isLost(nowMs, waiting(nowMs - sinceMs))) nowMs += stepMs;
  return nowMs;
}

test('a wait runs out after the timeout', () => {
  expect(spentAtMs(new MasterLossDetector(5000, 0), 0, 50)).toBe(5050);
});

test('a stall of this process is not held against the master', () => {
  expect(spentAtMs(new MasterLossDetector(5000, 0), 0, 60_000)).toBe(64_800);
});

test('a stall does not lengthen a later wait', () => {
  const detector = new MasterLossDetector(5000, 0);
  expect(detector.isLost(60_000, waiting(60_000))).toBe(false);
  expect(spentAtMs(detector, 60_050, 60_050)).toBe(65_100);
});

test('a process that stalls all the time still gives up', () => {
  expect(spentAtMs(new MasterLossDetector(5000, 0), 0, 1000, 1000)).toBe(21_000);
});
