import { expect, onTestFinished, test } from 'vitest';
import { LONGEST_BUSY_MS } from '../../../master/storage/renewer.js';
import { cluster } from '../../support/cluster.js';
import {
  partitionsOf,
  sharedFile,
  startMasters,
  untilBalanced,
} from '../../support/many-masters.js';
import { Postgres } from '../../support/postgres.js';
import { describeWith } from '../../support/programs.js';

const BUSY_MS = 4000;

/** The first signal holds up the main thread for a while, and the second for good. */
const STALLS = `
  const stalls = [${BUSY_MS}, ${100 * LONGEST_BUSY_MS}];
  process.on('SIGWINCH', () => {
    Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, stalls.shift());
    console.error('the stall is over');
  });`;

describeWith(['pg_ctlcluster'], 'a master on PostgreSQL', () => {
  test('keeps its partitions while its main thread is busy, and loses them when that is stuck', async () => {
    const postgres = await Postgres.start();
    onTestFinished(() => postgres.close());
    const fleet = cluster();
    const [busy, other] = await startMasters(fleet, 2, {
      rules: '* * MIXED 0 1h 10g - - 1t - -',
      config: (await postgres.newLedger()).config,
      nodeArgs: ['--require', sharedFile(fleet, 'stalls.cjs', STALLS)],
    });
    const ids = async () => (await other.status()).masters!.map(({ id, state }) => [id, state]);
    const before = { ids: await ids(), partitions: await partitionsOf(busy) };

    busy.signal('SIGWINCH');
    await busy.says('the stall is over');
    await untilBalanced([busy, other]);
    expect({ ids: await ids(), partitions: await partitionsOf(busy) }).toEqual(before);

    busy.signal('SIGWINCH');
    await untilBalanced([other]);
  }, 200_000);
});
