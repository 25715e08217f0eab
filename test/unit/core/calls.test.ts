import { pino } from 'pino';
import { expect, test } from 'vitest';
import { Calls } from '../../../master/partitions/calls.js';

test('a slow call hurries only the first heartbeats, and still gets its answer', () => {
  const [asker, asked] = ['asker', 'asked'].map(
    (id) => new Calls(id, pino({ enabled: false }), () => {}),
  );
  const live = new Set(['asker', 'asked']);
  const outcomes: unknown[] = [];
  let answer: (result: unknown) => void;
  asked.handlers.set('slow', (_, done) => (answer = done));
  asker.call('asked', 'slow', null, (outcome) => outcomes.push(outcome));
  asked.receive(asker.takeOutput().sends!, live);
  let hurried = 0;
  for (; asker.busy && hurried < 1000; hurried++) asker.takeOutput();
  answer!('done');
  asker.receive(asked.takeOutput().sends!, live);
  expect([hurried, outcomes]).toMatchObject([20, [{ result: 'done' }]]);
});
