import { expect, test } from 'vitest';
import { cluster } from '../support/cluster.js';
import { until } from '../support/wait.js';

const USERS = 350_000;
const PLANS = 100;

test('350,000 users with their own rules load, reload and are refused', async () => {
  const own = Array.from(
    { length: USERS },
    (_, i) => `user-${i} * CHECK 0 ${(i % PLANS) + 1}k - -`,
  );
  const rules = `* * CHECK 0 1h 1 - -\n${own.join('\n')}`;
  const fleet = cluster();
  const master = await fleet.master({ rules });
  const agent = await fleet.agent(master);
  const last = `user-${USERS - 1}`;
  await agent.use(last, PLANS * 1024 - 1);
  await master.usedOnce(1, last);
  expect((await agent.check(last)).status).toBe(204);
  await agent.use(last, 1);
  await until('the refusal', async () => (await agent.check(last)).status === 429);

  master.writeRules(`${rules}\nuser-0 * DENY`);
  master.signal('SIGHUP');
  const denied = async () => (await agent.check('user-0')).status === 403;
  await until('the new rules', denied, 180_000);
  expect((await agent.check(last)).status).toBe(429);
  expect((await master.status()).rules.count).toBe(USERS + 2);
}, 420_000);
