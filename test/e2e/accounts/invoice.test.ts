import { expect, test } from 'vitest';
import { cluster } from '../../support/cluster.js';
import { clockAt } from '../../support/date.js';
import { until } from '../../support/wait.js';
import { allPages } from '../admin/setup.js';

test('each byte is on one invoice, which later changes leave as it was', async () => {
  const fleet = cluster();
  const rules = '* double.example CHECK 0 1h - - - weight=2\n* * CHECK 0 1h - - -';
  const master = await fleet.master({ rules, config: 'timezone Europe/Berlin' });
  const agent = await fleet.agent(master, { name: 'edge' });
  const use = async (name, bytes, more = {}) => {
    const used = async () => (await master.api(`accounts/${name}`)).usage.total.used;
    const before = await used();
    await agent.use(name, bytes, more);
    await until('the usage', async () => (await used()) > before);
  };
  const moveTo = async (time) => {
    await agent.stop();
    await master.stop();
    master.options.nodeArgs = clockAt(time);
    await master.start();
    await agent.start();
  };
  const invoice = async (month) =>
    (await allPages(master, `invoice?month=${month}&limit=2`)).map(
      (row) =>
        `${row.account} ${row.plan} ${row.starts_at.slice(5, 10)} ${row.ends_at.slice(5, 10)} ${row.charged} ${row.topped_up}`,
    );

  for (const plan of ['basic', 'gold']) await master.send('PUT', `plans/${plan}`, { month: '1g' });
  const accounts = {
    monthly: { plan: 'basic' },
    prepaid: { total: '1g', expires_at: '5d' },
    cycles: { cycle_days: 15, expires_at: '30d' },
    unused: { starts_on_use: true, expires_at: '1d' },
    ...{ removed: {}, erased: {}, renewed: {} },
  };
  for (const [name, fields] of Object.entries(accounts))
    await master.send('PUT', `accounts/${name}`, fields);
  await use('monthly', 100, { dst: 'double.example' });
  for (const name of ['prepaid', 'cycles', 'removed', 'erased', 'renewed']) await use(name, 10);
  await master.api('accounts/monthly/topup', { bytes: 7 });
  await master.api('accounts/prepaid/topup', { bytes: 5 });
  await master.api('accounts/prepaid/topup', { bytes: 9, id: 'mistake' });
  await master.api('undo', { id: 'mistake' });
  await master.send('DELETE', 'accounts/removed');
  await master.send('DELETE', 'accounts/erased?erase=1');
  await master.api('accounts/renewed/renew', { from: 'now' });
  expect(await invoice('2026-06')).toEqual([
    'renewed null 06-10 06-10 10 0',
    'removed null 06-10 06-10 10 0',
  ]);

  await moveTo('2026-07-02T12:00:00Z');
  await master.send('PATCH', 'accounts/monthly', { plan: 'gold' });
  await master.send('PATCH', 'plans/gold', { reset_day: 20 });
  for (const name of ['monthly', 'cycles']) await use(name, 3);
  await agent.kill();
  await master.stop();
  master.options.nodeArgs = clockAt('2026-08-02T12:00:00Z');
  await master.start();
  expect(await invoice('2026-06')).toEqual([
    'cycles null 06-10 06-25 10 0',
    'monthly basic 06-10 06-30 200 7',
    'prepaid null 06-10 06-15 10 5',
    'renewed null 06-10 06-10 10 0',
    'renewed null 06-10 06-30 0 0',
    'removed null 06-10 06-10 10 0',
  ]);
  expect(await invoice('2026-07')).toEqual([
    'cycles null 06-25 07-10 3 0',
    'monthly gold 06-30 07-19 3 0',
    'renewed null 06-30 07-31 0 0',
  ]);
  const { stdout, stderr } = await master.cli('invoice', '--month', '2026-07', '--csv');
  expect(stdout).toContain('monthly,gold,,2026-06-30T22:00:00Z,2026-07-19T22:00:00Z,3,0,3,0,false');
  expect(stderr).toContain('reports may still come from edge');
  await master.api('retire', { name: 'edge' });
  expect((await master.api('invoice?month=2026-07')).items.map((row) => row.complete)).toEqual([
    true,
    true,
    true,
  ]);
  expect((await master.fetch('invoice?month=2026-13')).status).toBe(400);
}, 180_000);
