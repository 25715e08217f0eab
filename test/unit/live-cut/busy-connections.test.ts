import { afterEach, beforeEach, expect, test, vi } from 'vitest';
import { BusyConnections } from '../../../local/front-ends/live-cut/busy-connections.js';

beforeEach(() => void vi.useFakeTimers());
afterEach(() => void vi.useRealTimers());

const request = (id: string) => ({ uid: 'ann', dst: 'site', id });

function oneConnection() {
  const watched: string[] = [];
  const busy = new BusyConnections(({ latest }) => watched.push(latest.id));
  busy.add('nginx', 'socket', 'name', request('first'));
  return { busy, watched };
}

test('only a request that lasts is watched, within 50 ms', () => {
  const { busy, watched } = oneConnection();
  for (let count = 1; count <= 10; count++) {
    vi.advanceTimersByTime(20);
    expect(busy.replaceLatest('name', request(`next ${count}`))).toBeDefined();
  }
  vi.advanceTimersByTime(50);
  expect(watched).toEqual(['next 10']);
  expect([busy.replaceLatest('name', request('late')), vi.getTimerCount()]).toEqual([undefined, 0]);
});

test.each([
  ['second', []],
  ['first', ['second']],
])('after the log line of the %s of two requests, %j is watched', (ended, expected) => {
  const { busy, watched } = oneConnection();
  busy.end('of another connection');
  busy.replaceLatest('name', request('second'));
  busy.end(ended);
  vi.runAllTimers();
  expect(watched).toEqual(expected);
});
