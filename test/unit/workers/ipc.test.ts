import { EventEmitter } from 'node:events';
import { expect, test } from 'vitest';
import { Ipc, MAX_UNSENT_FRAMES } from '../../../local/workers/ipc.js';
import { until } from '../../support/wait.js';

function pair() {
  const ports = [0, 1].map((side) =>
    Object.assign(new EventEmitter(), {
      connected: true,
      writes: 0,
      send(frames, written) {
        this.writes++;
        ports[1 - side].emit('message', JSON.parse(JSON.stringify(frames)));
        written(null);
      },
    }),
  );
  const withdrawn: string[] = [];
  new Ipc(ports[1], {
    echo: (value, reply) => reply(value),
    hold: (name) => () => withdrawn.push(name),
  });
  return { ports, withdrawn, caller: new Ipc(ports[0], {}) };
}

test('the calls of one turn share a write, and keep their order and undefined', async () => {
  const { ports, caller } = pair();
  const results: unknown[] = [];
  const values = [1, undefined, null, false, '\xff\0"'];
  for (const value of values) caller.call('echo', value, (result) => results.push(result));
  await until('the replies', () => results.length === values.length);
  expect(results).toStrictEqual(values);
  expect(ports.map(({ writes }) => writes)).toEqual([1, 1]);
});

test('a waiting call is withdrawn once, when its caller gives up or dies', () => {
  const { ports, withdrawn, caller } = pair();
  const withdraw = caller.call('hold', 'left', () => {});
  caller.call('hold', 'died', () => {});
  withdraw();
  withdraw();
  caller.flush();
  expect(withdrawn).toEqual(['left']);
  ports[1].emit('disconnect');
  expect(withdrawn).toEqual(['left', 'died']);
});

test('calls do not pile up without end before a process that is frozen', () => {
  const { ports, caller } = pair();
  let overflows = 0;
  caller.onOverflow = () => overflows++;
  const flood = () => {
    for (let i = 0; i < MAX_UNSENT_FRAMES / 2; i++) caller.notify('echo', 0);
    caller.flush();
  };
  ports[0].send = (_, written) => written(null);
  for (let i = 0; i < 4; i++) flood();
  expect(overflows).toBe(0);
  ports[0].send = () => void ports[0].writes++;
  for (let i = 0; i < 4; i++) flood();
  expect([ports[0].writes, overflows]).toEqual([2, 1]);
});
