import { describe, expect, test } from 'vitest';
import { GIB, KIB, MIB } from '../../shared/bytes.js';
import { cluster, sharedCluster } from '../support/cluster.js';
import { clockAt } from '../support/date.js';
import { startEdge } from '../support/edge.js';
import { until } from '../support/wait.js';
import { startSite } from '../support/wire.js';

const RULES = `
*     * CHECK 0 1h 2m - -
big   * CHECK 0 5t - -
roomy * CHECK 0 500g - -
daily * CHECK 0 - 1k -
cycle * CHECK 0 1k - - reset_day=31
slow  * CHECK 0 1m - - exhausted=3
trial * CHECK 0 1m - - shadow=on
eve   * DENY
2147483648 * CHECK 0 2147483648 - -
4294967297 * CHECK 0 4294967297 - -
5497558138880 * CHECK 0 5t - -`;

describe('a master in Shanghai, with processes in other time zones', () => {
  const shared = sharedCluster(async (fleet, sitePort) => {
    const master = await fleet.master({
      rules: RULES,
      config: 'timezone Asia/Shanghai\nzone 3 requests=1r/m',
      env: { TZ: 'America/Los_Angeles' },
      nodeArgs: clockAt('2027-02-10T15:00:00Z'),
    });
    const [a, b] = await Promise.all([
      startEdge(fleet, master, sitePort, { env: { TZ: 'Pacific/Auckland' } }),
      startEdge(fleet, master, sitePort, { config: 'refuse_status 401' }),
    ]);
    return { master, a, b };
  });

  test('a transfer is cut at the quota, and another user beside it is untouched', async () => {
    const { a } = shared;
    expect(await Promise.all([a.get('ann', 100 * MIB), a.get('big', 8 * MIB)])).toMatchObject([
      { bytes: 2 * MIB, complete: false },
      { bytes: 8 * MIB, complete: true },
    ]);
  });

  test('a quota lets exactly one file of its size through, and a refusal costs nothing', async () => {
    const { master, a } = shared;
    expect(await a.get('bob', 2 * MIB)).toMatchObject({ bytes: 2 * MIB, complete: true });
    expect((await a.get('bob', 1)).status).toBe(429);
    await a.use('after-bob', 1);
    await master.usedOnce(1, 'after-bob');
    expect(await master.used('bob')).toBe(2 * MIB);
  });

  test('what is spent on one agent is refused on the other, with its refuse_status', async () => {
    const { a, b } = shared;
    await b.get('carol', KIB);
    expect((await a.get('carol', 4 * MIB)).bytes).toBe(2 * MIB - KIB);
    const statuses = (uid: string) =>
      Promise.all([a, b].map(async (edge) => (await edge.get(uid, 1)).status));
    expect(await statuses('carol')).toEqual([429, 401]);
    expect(await statuses('eve')).toEqual([403, 401]);
  });

  test("the day turns at the master's midnight on every agent", async () => {
    const { a, b } = shared;
    await a.get('daily', MIB);
    for (const edge of [a, b]) {
      const refusal = await edge.check('daily');
      expect(await refusal.text()).toContain('resets at 2027-02-10T16:00:00Z');
      expect(Number(refusal.headers.get('retry-after'))).toBeGreaterThan(3000);
      expect(Number(refusal.headers.get('retry-after'))).toBeLessThanOrEqual(3600);
    }
  });

  test('reset_day=31 ends the month on 28 February', async () => {
    await shared.a.get('cycle', MIB);
    await shared.master.usedOnce(KIB, 'cycle');
    expect((await shared.master.counter('cycle'))?.month.resets_at).toBe('2027-02-27T16:00:00Z');
  });

  test.each([2 ** 31, 2 ** 32 + 1, 5 * 1024 * GIB])('a limit of %d is exact', async (limit) => {
    const { master, a, b } = shared;
    const uid = String(limit);
    await a.use(uid, limit - 3);
    expect(await master.usedOnce(limit - 3, uid)).toBe(limit - 3);
    expect((await b.get(uid, KIB)).bytes).toBe(3);
    await master.usedOnce(limit, uid);
    expect((await master.counter(uid))?.month).toMatchObject({ used: limit, limit });
  });

  test('500g is shown as 500 GiB', async () => {
    const { master, a } = shared;
    await a.use('roomy', 500 * GIB);
    await master.usedOnce(500 * GIB, 'roomy');
    expect(await (await a.check('roomy')).text()).toContain('quota of 500 GiB');
    expect((await master.cli('usage', '--uid', 'roomy')).stdout).toContain('500 GiB of 500 GiB');
  });

  test('two spellings of one address are one user', async () => {
    const { master, a, b } = shared;
    await a.get('::ffff:192.0.2.7', MIB);
    expect((await b.get('192.0.2.7', 2 * MIB)).bytes).toBe(MIB);
    expect(await master.usedOnce(2 * MIB, '192.0.2.7')).toBe(2 * MIB);
  });

  test('no user is -1, case matters, and a UID that is too long is refused', async () => {
    const { master, a } = shared;
    const uids = ['', 'Dave', 'dave', 'x'.repeat(255)];
    await Promise.all(uids.map((uid, i) => a.get(uid, i + 1)));
    for (const [i, uid] of uids.entries()) {
      expect(await master.usedOnce(i + 1, uid || '-1')).toBe(i + 1);
    }
    expect((await a.get('x'.repeat(256), 1)).status).toBe(400);
  });

  test('exhausted= moves a spent user to its zone instead of refusing', async () => {
    const { master, a } = shared;
    const statuses = async () => [(await a.check('slow')).status, (await a.check('slow')).status];
    expect(await statuses()).toEqual([204, 204]);
    expect(await a.get('slow', 3 * MIB)).toMatchObject({ complete: true });
    expect(await master.usedOnce(3 * MIB, 'slow')).toBe(3 * MIB);
    expect(await statuses()).toEqual([204, 429]);
  });

  test('shadow=on counts, and refuses nothing', async () => {
    const { master, a } = shared;
    expect(await a.get('trial', 3 * MIB)).toMatchObject({ complete: true });
    expect(await master.usedOnce(3 * MIB, 'trial')).toBe(3 * MIB);
    expect((await a.get('trial', 1)).status).toBe(200);
  });

  test('bytes counted afterwards on one agent stop a user on the other', async () => {
    const { master, a, b } = shared;
    await a.get('frank', KIB);
    await b.use('frank', 3 * MIB);
    await until('the refusal', async () => (await a.check('frank')).status === 429);
    expect(await master.usedOnce(3 * MIB + KIB, 'frank')).toBe(3 * MIB + KIB);
  });
});

test('download and upload are stored apart, and count says which is charged', async () => {
  const fleet = cluster();
  const master = await fleet.master({ rules: '* * CHECK 0 1h 1000 - -' });
  const edge = await startEdge(fleet, master, await startSite());
  await edge.use('ann', 100, { up: 20 });
  expect(await master.usedOnce(120, 'ann')).toBe(120);

  const restartCounting = async (count: string) => {
    const policies = () => edge.child.stdout.split('new rules in force').length;
    const before = policies();
    await master.stop();
    master.setConfig(`count ${count}`);
    await master.start();
    await until('the agent to follow', () => policies() > before);
  };
  await restartCounting('download');
  expect(await master.used('ann')).toBe(120);
  await edge.use('ann', 30, { up: 500 });
  expect(await master.usedOnce(150, 'ann')).toBe(150);

  await restartCounting('upload');
  await edge.use('ann', 0, { up: 7 });
  expect(await edge.get('ann', MIB)).toMatchObject({ complete: true });
  expect(await master.usedOnce(157, 'ann')).toBe(157);

  await restartCounting('download');
  expect((await edge.get('ann', MIB)).bytes).toBe(1000 - 157);
});
