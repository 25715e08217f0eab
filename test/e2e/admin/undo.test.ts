import { expect, test } from 'vitest';
import type * as Api from '../../../master/admin/answers.js';
import { GIB, MIB } from '../../../shared/bytes.js';
import { DAY_MS } from '../../../shared/calendar.js';
import { cluster } from '../../support/cluster.js';
import { testNowMs } from '../../support/date.js';
import { soleMaster, startServers } from '../../support/servers.js';
import { until } from '../../support/wait.js';
import { allPages, refusal, seeded } from './setup.js';

const RULES = '* * CHECK 0 1h 10m - -';
const ANN = ['--uid', 'ann', '--unit', '*'];

test('a top-up of 500g for 500m is warned of, and its undo refuses the user again', async () => {
  const { fleet, master } = await seeded(RULES, [{ uids: ['ann'], down: 10 * MIB }]);
  const agent = await fleet.agent(master);
  const answers = (status: number) =>
    until(`a ${status}`, async () => (await agent.check('ann')).status === status);
  const topup = await master.cli('topup', ...ANN, '--bytes', '500g', '--id', "ann's order");
  expect(topup.stderr).toMatch(/^warning: .*500 GiB is 51,200 times the month limit of 10 MiB/);
  expect(topup.stdout).toContain(`weir undo -c ${master.configFile} 'ann'\\''s order'\n`);
  await answers(204);

  const undo = await master.cli('undo', "ann's order", '--note', 'a typo');
  expect(undo.stdout).toMatch(/^Undid .*\n {2}month: 10 MiB of 10 MiB used.*\n$/);
  await answers(429);

  await master.kill();
  await master.start();
  expect((await master.cli('undo', "ann's order")).stdout).toContain('Already done');
  const order = { unit: '*', uid: 'ann', bytes: 500 * GIB, id: "ann's order" };
  expect(await master.api('topup', order)).toMatchObject({
    repeated: true,
    counter: { month: { limit: 10 * MIB } },
    warnings: [expect.stringContaining('has been undone')],
  });
  expect((await master.cli('audit')).stdout).toMatch(
    /undo of ann's order .* a typo\n.*\+500 GiB \(undone\).*\n$/,
  );
});

test('an undone reset counts its bytes again, also on the replica that takes over', async () => {
  const fleet = cluster();
  const servers = await startServers(fleet, { rules: RULES, count: 2 });
  const agent = await fleet.agent(servers);
  const master = await soleMaster(servers, 1);
  const replica = servers.find((server) => server !== master)!;
  await agent.use('ann', 600);
  await master.usedOnce(600, 'ann');
  const id = 'x'.repeat(200);
  await master.api('reset', { unit: '*', uid: 'ann', id });
  expect(await master.used('ann')).toBe(0);
  expect(await refusal(replica, 'undo', { id })).toMatch(/^409 .*replica/);
  const { entry } = await master.api<Api.AdjustmentResult>('undo', { id });

  await master.kill();
  await soleMaster([replica], 1);
  expect(await replica.used('ann')).toBe(600);
  expect(await refusal(replica, 'undo', { id: entry.id })).toMatch(/^409 an undo cannot/);
  expect(await refusal(replica, 'undo', { id: 'nothing' })).toMatch(/^404 no top-up or reset/);
  expect(await refusal(replica, 'reset', { unit: '*', id: 'undo:1' })).toMatch(/^400 id/);
  expect(await allPages(replica, 'audit?limit=1')).toMatchObject([
    { type: 'undo', undoes: id, forgiven: { month: 0 } },
    { type: 'reset', undone: true },
  ]);
});

test('a change for a UID that was never seen, or of an odd size, is warned of', async () => {
  const { master } = await seeded(`${RULES}\ncarol * CHECK 0 50g - -\nprepaid * CHECK 0 0 - -`, [
    { uids: ['alice'], down: 1 },
    { uids: ['dormant'], down: 1, at: testNowMs() - 200 * DAY_MS },
  ]);
  const warnings = async (uid: string, bytes?: string) => {
    const body = { unit: '*', uid, bytes };
    return (
      await master.api<Api.AdjustmentResult>(bytes ? 'topup' : 'reset', body)
    ).warnings.join();
  };
  // An earlier mistake does not make a UID known.
  for (const bytes of ['1m', '1m', undefined]) {
    expect(await warnings('alcie', bytes)).toMatch(/never been seen.*Did you mean "alice"\?$/);
  }
  expect(await warnings('Carol', '1m')).toContain('Did you mean "carol"?');
  expect(await warnings('zed')).toContain('Check its spelling');
  expect(await warnings('carol', '500g')).toContain('10 times the month limit of 50 GiB');
  expect(await warnings('carol', '100')).toContain('100 B is tiny');
  for (const [uid, bytes] of Object.entries({
    alice: '500m',
    dormant: '1m',
    carol: '50g',
    prepaid: '1t',
  })) {
    expect(await warnings(uid, bytes), uid).toBe('');
  }
});
