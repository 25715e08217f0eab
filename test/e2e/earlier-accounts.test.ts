// Holds this release to the accounts, PostgreSQL's tables and the further messages that each release
// since 0.3.0 has recorded. If one of these fails, add a migration or a protocol version.
import { execFileSync } from 'node:child_process';
import { cpSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import Sqlite from 'better-sqlite3';
import * as v from 'valibot';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { GIB, MIB } from '../../shared/bytes.js';
import { fromAgent, toAgent } from '../../shared/wire/agent.js';
import { fromFollower, toFollower } from '../../shared/wire/peer.js';
import { FIXTURES, RELEASES, saidIn } from '../fixtures/releases.js';
import * as setting from '../fixtures/setting.js';
import { cluster } from '../support/cluster.js';
import { clockAt } from '../support/date.js';
import { freePort } from '../support/ports.js';
import { PASSWORD, Postgres, POSTGRES_BIN } from '../support/postgres.js';
import { describeWith } from '../support/programs.js';
import { until } from '../support/wait.js';
import { startReceiver } from '../support/webhook.js';

vi.setConfig({ testTimeout: 180_000 });

const WITH_ACCOUNTS = RELEASES.filter((release) => !['0.1.0', '0.2.0'].includes(release));

/** An agent dials the masters that its state names, and the recording's port is not this test's. */
function moveKnownMaster(file: string, port: number) {
  const db = new Sqlite(file);
  db.exec(
    `UPDATE meta SET value = json_set(value, '$.masters[0].port', ${port}) WHERE key = 'masters'`,
  );
  db.close();
}

/** `recording` is the path of a recording's files, up to their endings. */
async function expectTheSale(recording: string, store?: string) {
  const fleet = cluster();
  const nodeArgs = clockAt('2027-02-10T10:35:00Z');
  const [portal, receiver] = [await freePort(), await startReceiver()];
  const { MASTER_CONFIG, ACCOUNT_CONFIG } = setting;
  const config = [
    MASTER_CONFIG,
    ACCOUNT_CONFIG,
    receiver.directive,
    `portal_port ${portal}`,
    store,
  ];
  const master = await fleet.master({
    ...{ rules: setting.ACCOUNT_RULES, config: config.join('\n') },
    ...{ nodeArgs, start: false },
  });
  const agent = await fleet.agent(master, {
    ...{ name: setting.AGENT_NAME, config: setting.ACCOUNT_AGENT_CONFIG },
    ...{ nodeArgs, start: false },
  });
  if (!store) cpSync(`${recording}.db`, master.dbFile);
  cpSync(`${recording}-agent.db`, agent.dbFile);
  moveKnownMaster(agent.dbFile, master.port);
  const { token, link } = JSON.parse(readFileSync(`${recording}.json`, 'utf8'));
  const show = (name: string) => master.send('GET', `accounts/${name}`, undefined, token);

  // Without a master, the agent has only the accounts in its state.
  await agent.start();
  expect((await agent.check('paused')).status).toBe(403);

  await master.start();
  await until("the agent's last report", async () => (await show('ann')).usage.total.used >= 6000);
  expect(await show('ann')).toMatchObject({
    ...{ plan: 'basic', pool: 'family', uids: ['10.0.0.0/8'], note: 'Zoë pays' },
    expires_at: expect.stringMatching(/^2027-03-12T/),
    usage: { total: { used: 6000, limit: 2 * MIB } },
  });
  expect((await show('family')).usage.total.used).toBe(7000);
  const { items } = await master.send('GET', 'accounts');
  expect(Object.fromEntries(items.map(({ name, state }) => [name, state]))).toEqual({
    ...{ ann: 'active', family: 'active', paused: 'suspended', spent: 'spent' },
  });
  expect((await master.counter('bob'))!.month).toMatchObject({ used: 7, limit: GIB });
  const again = await master.api('accounts/ann/topup', { id: 'order-3', bytes: '1m' });
  expect(again).toMatchObject({ repeated: true });

  const page = await until("ann's page", async () => {
    const response = await fetch(`http://127.0.0.1:${portal}${link}.json`);
    return response.status !== 503 && response.json();
  });
  expect(page).toMatchObject({ name: 'ann', history: [{ down: 3400, up: 100, charged: 7000 }] });
  const body = JSON.stringify({
    username: 'ann',
    password: setting.PASSWORD,
    client: '127.0.0.1:9',
  });
  await until("ann's password to be accepted", async () => {
    const answer = await fetch(`${agent.url}/gost/auther`, { method: 'POST', body });
    return (await answer.json()).ok;
  });
  await until('the waiting event', () => receiver.calls.some((one) => /"spent"/.test(one.body)));
}

/** A schema drops the fields that it does not know, and may turn null into a value of its own. */
function lostFields(sent: unknown, read: unknown, path = ''): string[] {
  if (sent === null) return [];
  if (read === undefined) return [path];
  if (typeof sent !== 'object') return [];
  return Object.entries(sent).flatMap(([key, value]) =>
    lostFields(value, read?.[key], `${path}.${key}`),
  );
}

describe.each(WITH_ACCOUNTS)('from release %s', (release) => {
  const folder = join(FIXTURES, release);

  test('accounts, plans, tokens, links and waiting events are whole in SQLite', async () => {
    await expectTheSale(join(folder, 'accounts'));
  });

  describeWith(['pg_ctlcluster'], 'PostgreSQL', () => {
    test('has the same', async () => {
      const postgres = await Postgres.start();
      onTestFinished(() => postgres.close());
      const { names, config } = await postgres.newLedger();
      const load = [
        '-Xq',
        '--set=ON_ERROR_STOP=1',
        '-f',
        join(folder, 'postgres.sql'),
        postgres.url(names[0]),
      ];
      execFileSync(join(POSTGRES_BIN!, 'psql'), load, { env: { PGPASSWORD: PASSWORD } });
      await expectTheSale(join(folder, 'postgres'), config);
    });
  });

  test.each([
    ['agent-messages.jsonl', { agent: fromAgent, master: toAgent }],
    ['server-messages.jsonl', { agent: toFollower, master: fromFollower }],
  ])('every field of %s is still read', (name, schemas) => {
    for (const { by, message } of saidIn(release, name)) {
      expect(lostFields(message, v.parse(schemas[by], message), message.type)).toEqual([]);
    }
  });
});
