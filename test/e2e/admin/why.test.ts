import { expect, test } from 'vitest';
import type * as Api from '../../../master/admin/answers.js';
import { KIB } from '../../../shared/bytes.js';
import { cluster } from '../../support/cluster.js';
import type { Master } from '../../support/fleet.js';
import { WARNING, warningAgent } from '../../support/warning-agent.js';
import { soleMaster, startServers } from '../../support/servers.js';
import { until } from '../../support/wait.js';
import { seeded } from './setup.js';

/** Waits for a verdict, holds that the routes and the command agree on it, and gives the text. */
async function why(master: Master, uid: string, summary: string) {
  const explain = () => master.api<Api.LiveExplanation>(`explain?uid=${uid}&dst=site.example`);
  await until(`"${summary}" for ${uid}`, async () => {
    // An agent tells of its zones a moment after it has linked.
    const verdict = await explain();
    return verdict.summary === summary && !verdict.reasons.join().includes('are not known');
  });
  const { state, causes } = await explain();
  expect(await master.api(`user?uid=${uid}`)).toMatchObject({ state, summary, causes });
  const { status, stdout } = await master.cli('why', uid);
  expect([status, stdout.split('\n')[0]]).toEqual([0, `${uid}: ${summary.toLowerCase()}`]);
  for (const { text } of causes) expect(stdout).toContain(text);
  return stdout;
}

test('rules, counters and a failed reload are causes', async () => {
  const rules = '* * CHECK 0 1h 1k - -\neve * DENY\n* ads.example DENY';
  const { master } = await seeded(rules, [{ uids: ['ann'], down: KIB }]);
  expect(await why(master, 'ann', 'Blocked')).toMatch(/ann +1 KiB of 1 KiB, spent[^]*line 1: /);
  expect(await why(master, 'eve', 'Denied by a rule')).toContain('Line 2 denies');
  master.writeRules('nonsense');
  await master.fetch('reload', {});
  expect(await why(master, '-1', 'Not blocked')).toContain('The last reload failed');
  expect((await master.cli('why', 'bob', 'https://ads.example/x')).stdout).toMatch(
    /^bob ads.example\/x: denied by a rule\n {2}Line 3/,
  );
});

test('an undefined zone is a cause where, and only where, agents answer 500', async () => {
  const rules = '* * CHECK 0 1h 1k - - exhausted=2\nzoe * ALLOW 3';
  const { fleet, master } = await seeded(rules, [{ uids: ['ann'], down: KIB }]);
  const bare = await fleet.agent(master, { name: 'bare' });
  expect(await why(master, 'zoe', 'Blocked')).toMatch(/Zone 3, .* or on any linked agent/);
  expect(await why(master, 'ann', 'Blocked')).toContain('Zone 2, the exhausted= zone');
  expect(await why(master, 'bob', 'Not blocked')).toContain('Once it applies');
  const statuses = () =>
    Promise.all(['zoe', 'ann', 'bob'].map(async (uid) => (await bare.check(uid)).status));
  expect(await statuses()).toEqual([500, 500, 204]);

  await fleet.agent(master, { config: 'zone 3 rate=1m' });
  expect(await why(master, 'zoe', 'May be blocked')).toContain('master or on bare.');

  bare.setConfig('zone 3 rate=1m');
  bare.signal('SIGHUP');
  master.setConfig('zone 2 rate=1m');
  await master.api('reload', {});
  expect(await why(master, 'zoe', 'Not blocked')).not.toContain('Zone');
  expect(await why(master, 'ann', 'Slowed')).not.toContain('Zone');
  expect(await statuses()).toEqual([204, 204, 204]);
});

test('an agent that is away, the grants that it holds and a lost master are causes', async () => {
  const { fleet, master } = await seeded('* * CHECK 0 1h 1k - -', []);
  const agent = await fleet.agent(master, { name: 'edge' });
  await agent.check('ann');
  await agent.kill();
  expect(await why(master, 'ann', 'May be blocked')).toMatch(/\(1 KiB\) is granted to edge/);
  const bob = await why(master, 'bob', 'May be blocked');
  expect(bob).toMatch(/1 agent is away: edge .*outage_allowance/);
  expect(bob).not.toContain('granted');

  await master.kill();
  expect(await master.cli('why', 'ann')).toMatchObject({
    status: 1,
    stderr: expect.stringMatching(/^cannot reach the master[^]*outage_allowance.*503/),
  });
});

test('a replica names the master, and takes no agent for away', async () => {
  const fleet = cluster();
  const servers = await startServers(fleet, { rules: '* * CHECK 0 1h 1k - -', count: 2 });
  const agent = await fleet.agent(servers);
  const master = await soleMaster(servers, 1);
  await agent.check('ann');
  const replica = servers.find((server) => server !== master)!;
  expect(await why(replica, 'ann', 'Not blocked')).toContain(master.url);
});

test("an agent's warning reaches the status, the metrics and the verdict", async () => {
  const { fleet, master } = await seeded('* * CHECK 0 1h 1k - -', []);
  const { name } = await warningAgent(fleet, master);
  expect((await master.cli('status')).stdout).toMatch(
    RegExp(`^WARNINGS +${name}: ${WARNING}`, 'm'),
  );
  expect(await (await fetch(`${master.url}/metrics`)).text()).toContain(
    '\nweir_agents_warnings 1\n',
  );
  expect(await why(master, 'ann', 'Not blocked')).toContain(`${name} warns: ${WARNING}`);
});
