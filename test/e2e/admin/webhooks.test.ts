import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { cluster } from '../../support/cluster.js';
import { testNowMs } from '../../support/date.js';
import { scratch } from '../../support/scratch.js';
import { seedMaster } from '../../support/seed.js';
import { soleMaster, startServers } from '../../support/servers.js';
import { until } from '../../support/wait.js';
import { startReceiver } from '../../support/webhook.js';
import { seeded } from './setup.js';

const RULES = '* * CHECK 0 1h 1000 - -';

// Events leave in order, so one for "last" shows that no other was made before it.

test('each threshold is told once, and again only after the counter was below it', async () => {
  const receiver = await startReceiver();
  const { fleet, master } = await seeded(RULES, [], { config: receiver.directive });
  const agent = await fleet.agent(master);
  const reach = async (used: number) => {
    await agent.use('ann', used - (await master.used('ann')));
    await master.usedOnce(used, 'ann');
  };
  await agent.use('bob', 799);
  await reach(800);
  await receiver.events(1);
  await reach(999);
  await reach(1000);
  await receiver.events(2);
  await master.api('topup', { unit: '*', uid: 'ann', bytes: 100 });
  await reach(1100);
  await receiver.events(3);
  await reach(1200);
  await master.api('reset', { unit: '*', uid: 'ann' });
  await reach(1100);
  await receiver.events(5);

  await master.stop();
  await master.start();
  await reach(1300);
  await agent.use('last', 800);
  expect(await receiver.events(6)).toEqual([
    'ann 80% of 1000',
    'ann 100% of 1000',
    'ann 100% of 1100',
    'ann 80% of 1100',
    'ann 100% of 1100',
    'last 80% of 1000',
  ]);
  expect(new Set(receiver.calls.map(({ event }) => event.id)).size).toBe(6);
  const secret = readFileSync(join(master.dbDir, 'webhook.secret'), 'utf8').trim();
  expect(receiver.signedWith(secret)).toBe(true);
});

test('events wait for a failing receiver, through a crash, and none is missed', async () => {
  const receiver = await startReceiver();
  receiver.statusFor = () => 500;
  const rules = '* * MIXED 0 1h 1000 - - 3000 - -';
  const { fleet, master } = await seeded(rules, [], { config: receiver.directive });
  const agent = await fleet.agent(master);
  await agent.use('ann', 800);
  await until('a retry', () => receiver.calls.length >= 2);
  expect(master.child.output).toContain('HTTP 500');
  expect(master.child.output).not.toContain('hush');

  await master.kill();
  // As if the crash had come between a report and the look at its counter.
  seedMaster(master, [{ uids: ['unseen'], down: 800, at: testNowMs() }]);
  await agent.use('offline', 800);
  receiver.statusFor = () => 204;
  await master.start();
  expect((await receiver.events(4)).sort()).toEqual([
    'ann 80% of 1000',
    'null 80% of 3000',
    'offline 80% of 1000',
    'unseen 80% of 1000',
  ]);
  const tries = receiver.calls.filter(({ event }) => event.uid === 'ann');
  expect(new Set(tries.map(({ body }) => body)).size).toBe(1);
});

test('an event that the receiver never takes does not hold up the rest', async () => {
  const receiver = await startReceiver();
  receiver.statusFor = ({ uid }) => (uid === 'bad' ? 422 : 204);
  await seeded(RULES, [{ uids: ['bad', 'good'], down: 800 }], { config: receiver.directive });
  expect(await receiver.events(1)).toEqual(['good 80% of 1000']);
});

test('only the master sends, and the next one sends what it could not, with its id', async () => {
  const receiver = await startReceiver();
  const secretFile = join(scratch(), 'secret');
  writeFileSync(secretFile, 'shared-secret\n');
  const fleet = cluster();
  const config = `${receiver.directive} secret_file=${secretFile}`;
  const servers = await startServers(fleet, { rules: RULES, count: 2, config });
  const agent = await fleet.agent(servers);
  const master = await soleMaster(servers, 1);
  const replica = servers.find((server) => server !== master)!;
  receiver.statusFor = () => 503;
  await agent.use('ann', 800);
  await until('a retry', () => receiver.calls.length >= 2);
  const metrics = await (await fetch(`${replica.url}/metrics`)).text();
  expect(metrics).toContain('weir_webhook_attempts_total{result="failed"} 0');

  await master.kill();
  receiver.statusFor = () => 204;
  await agent.use('last', 800);
  expect(await receiver.events(2)).toEqual(['ann 80% of 1000', 'last 80% of 1000']);
  expect(new Set(receiver.calls.map(({ event }) => event.id)).size).toBe(2);
  expect(receiver.signedWith('shared-secret')).toBe(true);
});

test('a new reset_day repeats no event', async () => {
  const receiver = await startReceiver();
  const { fleet, master } = await seeded(RULES, [], { config: receiver.directive });
  const agent = await fleet.agent(master);
  await agent.use('ann', 1000);
  await receiver.events(2);
  master.writeRules(`${RULES} reset_day=20`);
  await master.api('reload', {});
  await agent.use('ann', 1);
  await agent.use('last', 800);
  expect(await receiver.events(3)).toEqual([
    'ann 80% of 1000',
    'ann 100% of 1000',
    'last 80% of 1000',
  ]);
});
