import { expect, test } from 'vitest';
import type * as Api from '../../../master/admin/answers.js';
import { DAY_MS, isoTime } from '../../../shared/calendar.js';
import { testNowMs } from '../../support/date.js';
import type { Master } from '../../support/fleet.js';
import { until } from '../../support/wait.js';
import { refusal, seeded } from './setup.js';

const RULES = '* * CHECK 0 1h 10m - -';
const dayOf = (daysAgo: number) => isoTime(testNowMs() - daysAgo * DAY_MS).slice(0, 10);
const metrics = async (master: Master) => (await fetch(`${master.url}/metrics`)).text();

test('an agent that is away holds exports back, through a restart, until it is retired', async () => {
  const { fleet, master } = await seeded(RULES, [{ uids: ['ann', 'bob'], down: 1 }]);
  await fleet.agent(master, { name: 'stays' });
  const gone = await fleet.agent(master, { name: 'edge-3' });
  await until('all to report', async () => (await master.status()).complete_through);
  expect(await refusal(master, 'retire', { name: 'edge-3' })).toMatch(/^409 .*is linked/);
  await gone.kill();
  await master.stop();
  await master.start();
  await until('the other agent', async () => {
    const { agents, complete_through } = await master.status();
    const stays = agents.find(({ name }) => name === 'stays');
    // Until it has passed the agent that is away, the ledger's own time still moves.
    return stays?.linked && stays.complete_through! > complete_through!;
  });

  expect((await master.cli('status')).stdout).toMatch(/edge-3: .*AWAY.* may owe reports/);
  expect(await metrics(master)).toContain('\nweir_agents_away 1\n');
  const { complete_through } = await master.status();
  const first = await master.api<Api.HistoryPage>('history?limit=1');
  expect(first).toMatchObject({ complete_through, complete: false, waiting_for: ['edge-3'] });
  const csv = await master.cli('history', '--to', dayOf(0), '--csv');
  expect(csv.stdout).toMatch(/^period,starts_at,unit,uid,down,up,charged\r?\n/);
  expect(csv.stderr).toMatch(/not complete: reports may still come from edge-3\./);

  expect(await refusal(master, 'retire', { name: 'edge3' })).toMatch(/^404 .*mean "edge-3"/);
  expect((await master.cli('retire', 'edge-3')).stdout).toContain('Retired edge-3');
  expect((await master.status()).agents.map(({ name }) => name)).toEqual(['stays']);
  expect(await metrics(master)).toContain('\nweir_agents_away 0\n');
  expect(await master.api(`history?cursor=${first.next}`)).toMatchObject({ complete_through });

  const past = await master.cli('history', '--to', dayOf(1));
  expect(past.stderr).toMatch(/^Complete through \S+\.\n$/);
  expect((await master.cli('history', '--to', dayOf(0))).stderr).toContain('it ends after');
  const headerFor = async (query: string) =>
    Object.fromEntries((await master.fetch(`history.csv?${query}`)).headers);
  expect(await headerFor(`to=${dayOf(1)}`)).toMatchObject({
    'weir-complete': 'true',
    'weir-complete-through': expect.stringMatching(`^${dayOf(0)}T`),
  });
  // The month that yesterday is in has not ended.
  expect(await headerFor(`to=${dayOf(1)}&by=month`)).toMatchObject({ 'weir-complete': 'false' });
});
