import { expect, test } from 'vitest';
import { both, rig } from './rig.js';

test.each([
  ['rate', 100],
  ['rate', 60_000],
  ['userRate', 1200],
  ['totalRate', 60_000],
])('under %s, whole spends of %i bytes are never split and keep the rate', (limit, size) => {
  const { clock, ask } = rig({ [limit]: both(20_000) });
  const { transfer } = ask('admit');
  const given = new Set<number>();
  let total = 0;
  const send = () => {
    for (let bytes; (bytes = transfer.spend('down', size, true)) > 0; total += bytes)
      given.add(bytes);
    transfer.wait('down', send);
  };
  send();
  clock.runTo(clock.monotonicMs() + 60_000);
  expect([...given]).toEqual([size]);
  expect(Math.abs(total - 1_200_000)).toBeLessThanOrEqual(size + 2000);
});
