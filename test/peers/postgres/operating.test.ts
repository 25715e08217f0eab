import { pino } from 'pino';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { MIB } from '../../../shared/bytes.js';
import { dialer } from '../../../shared/link/dial.js';
import { FIRST_PARTITION } from '../../../shared/partitions.js';
import { toAgent } from '../../../shared/wire/agent.js';
import { cluster, sharedCluster } from '../../support/cluster.js';
import { testNowMs } from '../../support/date.js';
import { startEdge } from '../../support/edge.js';
import type { Master } from '../../support/fleet.js';
import {
  partitionsOf,
  sharedFile,
  startMasters,
  untilBalanced,
  userIn,
} from '../../support/many-masters.js';
import { freePort } from '../../support/ports.js';
import { Postgres } from '../../support/postgres.js';
import { weir } from '../../support/process.js';
import { describeWith } from '../../support/programs.js';
import { until } from '../../support/wait.js';
import { startReceiver } from '../../support/webhook.js';
import { startSite } from '../../support/wire.js';

const rules = '* * CHECK 0 1h 10m - -\ntiny * CHECK 0 100k - -\nphone * CHECK 2 10m - -';
const addressOf = (master: Master) => `127.0.0.1:${master.port}`;
const metricsOf = async (master: Master) => (await fetch(`${master.url}/metrics`)).text();

describeWith(['pg_ctlcluster'], 'masters on PostgreSQL', () => {
  let postgres: Postgres;
  beforeAll(async () => void (postgres = await Postgres.start()));
  afterAll(() => postgres?.close());

  const shared = sharedCluster(async (fleet) => {
    const { config } = await postgres.newLedger();
    const portalPorts = [await freePort(), await freePort()];
    const masters = await Promise.all(
      portalPorts.map((port) =>
        fleet.master({
          rules,
          config: `${config}\nportal_port ${port}\nzone 2 scope=fleet addresses=2`,
        }),
      ),
    );
    const agent = await fleet.agent(masters[0], { name: 'edge' });
    await untilBalanced(masters, 1);
    return { masters, agent, portalPorts };
  });

  test('each shows all masters, and the traffic and the grants of all', async () => {
    const { masters, agent } = shared;
    const users = await Promise.all(
      masters.map(async (one) => userIn((await partitionsOf(one))[0])),
    );
    for (const uid of users) await agent.use(uid, 1000);
    const usedAtMs = testNowMs();
    for (const uid of users) expect((await agent.check(uid)).status).toBe(204);
    for (const master of masters) {
      await until(
        'the reports',
        async () => Date.parse((await master.status()).complete_through!) > usedAtMs + 1500,
      );
      expect(await master.used(null)).toBe(2000);
      expect((await master.status()).agents).toMatchObject([
        { name: 'edge', linked: true, grants: 2, traffic: { down: 2000 } },
      ]);
      const { down } = await master.send('GET', 'traffic');
      expect(down.reduce((sum, bytes) => sum + bytes)).toBe(2000);
      for (const uid of users) {
        const { counters } = await master.send('GET', `user?uid=${uid}`);
        expect(counters[0].granted).toBeGreaterThan(0);
      }
      expect(await metricsOf(master)).toMatch(/^weir_masters 2$[^]*^weir_partitions_owned 32$/m);
    }
    const { stdout } = await masters[0].cli('status');
    expect(stdout).toContain(`${addressOf(masters[0])}: this one, 32 partitions (`);
    expect(stdout).toContain(`${addressOf(masters[1])}: 32 partitions (`);
  });

  test('each tells of an agent that is away with a grant, and retires it at all', async () => {
    const { fleet, masters } = shared;
    const gone = await fleet.agent(masters[1], { name: 'gone' });
    await untilBalanced(masters, 2);
    expect((await gone.check('tiny')).status).toBe(204);
    await gone.kill();
    for (const master of masters) {
      await until('the grant', async () =>
        String((await master.send('GET', 'user?uid=tiny')).reasons).includes('is granted to gone'),
      );
      expect((await master.send('GET', 'history?by=day')).waiting_for).toEqual(['gone']);
    }
    expect(await masters[0].cli('retire', 'gone')).toMatchObject({ status: 0 });
    for (const master of masters) {
      expect((await master.status()).agents.map(({ name }) => name)).toEqual(['edge']);
      expect(await metricsOf(master)).toContain('weir_agents_away 0');
    }
    expect((await shared.agent.check('tiny')).status).toBe(204);
  });

  test("two cannot give out one name or UID, and each serves a customer's page", async () => {
    const { masters, agent, portalPorts } = shared;
    const names = ['ann', 'bob', 'carl'];
    const race = async (send: (master: Master, place: number) => Promise<unknown>) => {
      const outcomes = await Promise.allSettled(masters.map(send));
      return outcomes.flatMap((one) => (one.status === 'rejected' ? one.reason.message : []));
    };
    for (const name of names) {
      const refusals = await race((one) => one.send('PUT', `accounts/${name}`, { total: '1g' }));
      expect(refusals).toEqual([`409 name: there is an account "${name}" already`]);
    }
    const refusals = await race((one, i) =>
      one.send('PATCH', `accounts/${names[i]}`, { uids: ['wanted'] }),
    );
    expect(refusals).toEqual([expect.stringMatching(/^409 uids/)]);

    await agent.use('ann', 5000);
    const { pathname } = new URL((await masters[0].send('GET', 'accounts/ann')).link);
    for (const port of portalPorts) {
      const info = async () =>
        (await fetch(`http://127.0.0.1:${port}${pathname}`)).headers.get('subscription-userinfo');
      await until('the usage', async () => (await info())?.includes('download=5000'));
    }
  });

  test("each lists a user's addresses", async () => {
    const { fleet, masters } = shared;
    const edge = await startEdge(fleet, masters, await startSite());
    await untilBalanced(masters, 2);
    expect((await edge.get('phone', 10)).status).toBe(200);
    for (const master of masters) {
      const { addresses } = await master.send('GET', 'addresses?uid=phone');
      expect(addresses).toMatchObject([{ address: '127.0.0.1', agents: [edge.name] }]);
    }
    await edge.stop();
  });

  test('a reload reaches all, and one whose rules differ is named', async () => {
    const [one, other] = shared.masters;
    const more = `${rules}\nmallory * DENY`;
    one.writeRules(more);
    expect(await one.cli('reload')).toMatchObject({
      status: 1,
      stdout: expect.stringContaining(`${addressOf(other)} has reloaded OTHER RULES`),
    });
    await other.says(`the master at ${addressOf(one)} differs in rules`);
    expect((await other.cli('status')).stdout).toContain('DIFFERS in rules');
    expect(await metricsOf(one)).toContain('weir_masters_differing 1');

    other.writeRules('nonsense');
    expect((await one.cli('reload')).stderr).toContain(`${addressOf(other)} has not reloaded: `);
    other.writeRules(more);
    expect(await one.cli('reload')).toMatchObject({ status: 0 });
    await until('the same rules', async () =>
      (await metricsOf(one)).includes('weir_masters_differing 0'),
    );
  });

  test('an agent that does not know partitions is refused, and told why', async () => {
    const [master] = shared.masters;
    const dial = dialer({
      endpoint: { host: '127.0.0.1', port: master.port },
      caller: { role: 'agent', name: 'old', run: 'run-1' },
      schema: toAgent,
      log: pino({ enabled: false }),
    });
    const reason = await new Promise((closed) =>
      dial((channel) => {
        channel.send({ type: 'hello', listed: false, lost: null, digest: null });
        return { message() {}, closed };
      }, closed),
    );
    expect(reason).toContain('too old for masters on PostgreSQL; upgrade it');
    await master.says('refused an agent: this agent is too old');
  });

  test('the commands for files and units know where the ledger is', async () => {
    const { fleet, masters } = shared;
    const store = `store ${postgres.url('other')}`;
    expect((await masters[0].cli('backup', `${fleet.dir}/copy.db`)).stderr).toContain('pg_dump');
    expect((await masters[0].cli('restore', `${fleet.dir}/copy.db`)).stderr).toContain(
      "PostgreSQL's own tools",
    );
    sharedFile(fleet, 'rules.txt', rules);
    const checked = sharedFile(
      fleet,
      'a.conf',
      `${store} password_file=absent\nwebhook http://127.0.0.1:1/`,
    );
    const { status, stderr } = await weir(['check', '-c', checked]);
    expect(status).toBe(1);
    for (const text of ['admin_token_file', 'secret_file=', 'absent'])
      expect(stderr).toContain(text);
    const withVariable = sharedFile(fleet, 'b.conf', `${store} password_env=DB_PASSWORD`);
    const { stdout } = await weir(['config', 'systemd', '-c', withVariable]);
    expect(stdout).toContain(`\nEnvironmentFile=${withVariable}.env\n`);
  });

  test('one that starts afresh keeps its rules, and one on loopback among others warns', async () => {
    const fleet = cluster();
    const { config } = await postgres.newLedger();
    const master = await fleet.master({ rules, config });
    // No agent is started, so nothing dials this address.
    const remote = await fleet.master({ rules, config: `${config}\nadvertise_address 192.0.2.1` });
    await master.says('only agents on its own machine can reach this loopback address');
    const { digest } = (await master.status()).rules;
    master.writeRules('half a file');
    master.signal('SIGSTOP');
    await untilBalanced([remote]);
    master.signal('SIGCONT');
    await untilBalanced([master, remote]);
    expect((await master.status()).rules.digest).toBe(digest);
  }, 180_000);

  test('reports are not complete while an agent cannot reach one master, even once that is gone', async () => {
    const fleet = cluster();
    const { config } = await postgres.newLedger();
    const wrong = `127.0.0.1:${await freePort()}`;
    const master = await fleet.master({ rules, config });
    const hidden = await fleet.master({ rules, config: `${config}\nadvertise_address ${wrong}` });
    await untilBalanced([master, hidden]);
    const agent = await fleet.agent(master, { start: false });
    agent.spawn();
    await agent.says('linked to the master');
    await agent.use(userIn((await partitionsOf(hidden))[0]), 1000);
    const usedAtMs = testNowMs();
    await until(
      'later contact',
      async () => Date.parse((await master.status()).agents[0].last_contact!) > usedAtMs + 2000,
    );
    expect((await master.cli('status')).stdout).toContain(`NOT LINKED to ${wrong}`);
    await agent.kill();
    await hidden.stop();
    await untilBalanced([master]);
    expect(Date.parse((await master.status()).complete_through ?? '2000')).toBeLessThan(usedAtMs);
  }, 180_000);

  test('each event is sent once, also when the master that sends them stops', async () => {
    const fleet = cluster();
    const receiver = await startReceiver(
      (event) => `${'account' in event ? event.account : event.uid} ${event.percent}`,
    );
    const secret = sharedFile(fleet, 'webhook.secret', 'shared');
    const { config } = await postgres.newLedger();
    const webhook = `${receiver.directive} secret_file=${secret} thresholds=100`;
    const masters = await startMasters(fleet, 2, { rules, config: `${config}\n${webhook}` });
    const agent = await fleet.agent(masters);
    if (!(await partitionsOf(masters[0])).includes(FIRST_PARTITION)) masters.reverse();
    const [first, second] = masters;
    const usersOf = (prefix: string) => [0, 63].map((partition) => userIn(partition, prefix));
    await first.send('PUT', 'accounts/ann', { total: '1m' });
    await agent.use('ann', MIB);
    for (const uid of usersOf('early')) await agent.use(uid, 10 * MIB);
    await receiver.events(3);

    receiver.statusFor = () => 503;
    for (const uid of usersOf('waiting')) await agent.use(uid, 10 * MIB);
    await first.says('events wait');
    expect(await first.stop()).toBe(0);
    receiver.statusFor = () => 204;
    await untilBalanced([second], 1);
    for (const uid of usersOf('late')) await agent.use(uid, 10 * MIB);
    const wanted = ['ann', ...['early', 'waiting', 'late'].flatMap(usersOf)];
    expect((await receiver.events(7)).sort()).toEqual(wanted.map((name) => `${name} 100`).sort());
    expect(receiver.signedWith('shared')).toBe(true);
  }, 180_000);
});
