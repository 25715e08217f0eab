import { randomUUID } from 'node:crypto';
import * as fs from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test, vi } from 'vitest';
import { GIB, MIB } from '../../../shared/bytes.js';
import { cluster } from '../../support/cluster.js';
import { clockAt } from '../../support/date.js';
import { download } from '../../support/download.js';
import { startNginx } from '../../support/nginx.js';
import { launch } from '../../support/other-proxies.js';
import { Connection, pcap } from '../../support/packets.js';
import { freePort } from '../../support/ports.js';
import { Postgres, POSTGRES_BIN } from '../../support/postgres.js';
import { describeUnavailable, describeWith, findProgram } from '../../support/programs.js';
import { until } from '../../support/wait.js';
import { startSite } from '../../support/wire.js';
import { Guide, Machine } from './guide.js';
import { freePorts } from './terminal.js';

vi.setConfig({ testTimeout: 180_000 });

const startPage = () => startSite((_, response) => response.end('x'.repeat(2048)));

/** A machine on which `weir init` takes free ports, and curl ignores the environment's proxies. */
async function newMachine(changes = {}) {
  const link = await freePorts(4);
  const init = `weir init --first-port ${link}`;
  const machine = new Machine({ 'weir init': init, 'curl ': 'curl --noproxy "" ', ...changes });
  return Object.assign(machine, { link });
}

describeWith(['curl', 'nginx'], 'the guide', () => {
  test('to nginx', async () => {
    const [guide, site, trial, own] = [
      new Guide('nginx.md'),
      await startPage(),
      await freePort(),
      await freePort(),
    ];
    const machine = await newMachine({
      3000: site,
      8080: trial,
      'listen 80;': `listen 127.0.0.1:${own};`,
    });
    const dir = machine.path('etc/nginx');
    for (const option of ['-t', '-s'])
      machine.changes[`nginx ${option}`] =
        `${findProgram('nginx')} -p ${dir}/ -c nginx.conf -e error.log ${option}`;
    onTestFinished((await startNginx({ dir, http: 'include conf.d/*.conf;', workers: 1 })).stop);

    await guide.run('weir init', machine);
    await guide.run('--listen 8080', machine);
    await guide.run('weir usage', machine);
    await guide.run('>> rules.txt', machine);
    await guide.run('curl', machine);
    await guide.run('sed', machine);
    await guide.run('--part', machine);
    fs.writeFileSync(join(dir, 'conf.d/site.conf'), machine.adapt(guide.take('server {').code));
    await guide.run('reload', machine);
    // Only a response that has passed through the agent has this header.
    const throughAgent = async () =>
      (await fetch(`http://127.0.0.1:${own}/`)).headers.get('ratelimit-policy');
    await until('the old limit', async () => (await throughAgent())?.includes(`q=${10 * GIB}`));
  });

  test('to selling proxy access', async () => {
    const guide = new Guide('sell-proxy-access.md');
    const machine = await newMachine({
      3128: await freePort(),
      8007: await freePort(),
      'example.com': `127.0.0.1:${await startPage()}`,
      'weir local': "sed -i 's/^forward_proxy .*/& allow=127.0.0.1/' agent.conf\nweir local",
    });
    await guide.run('weir init', machine);
    const account = await guide.run('account add', machine);
    machine.changes.PASSWORD = /only now: (\S+)/.exec(account)![1];
    await guide.run('curl', machine);
    expect(await (await fetch(/http:\S+/.exec(account)![0])).text()).toContain('100 GiB');
    await guide.run('topup', machine);
    await guide.run('token add', machine);
    expect(await machine.terminal.run('weir account show ann -c master.conf')).toContain(
      'of 120 GiB',
    );
  });
});

function describeXray(suite: () => void) {
  const title = 'the guide to Xray';
  if (process.getuid?.() === 0) describeWith(['v2ray'], title, suite);
  else describeUnavailable(title, 'closing connections needs root');
}

describeXray(() => {
  test('counts a user, and cuts her download', async () => {
    const guide = new Guide('xray.md');
    const [port, door, api, id] = [
      await freePort(),
      await freePort(),
      await freePort(),
      randomUUID(),
    ];
    let stream: { closed: boolean } | undefined;
    const site = await startSite((request, response) => {
      if (request.url === '/') return void response.end(Buffer.alloc(5 * MIB));
      const timer = setInterval(() => response.write('more'), 20);
      stream = response.on('close', () => clearInterval(timer));
    });
    const machine = await newMachine({ 'systemctl restart xray': '' });
    machine.changes['--whole'] =
      `--whole --api 127.0.0.1:${api} --log ${machine.path('var/log/xray/access.log')}`;
    const write = (path: string, inbound: object, outbound: object) => {
      const json = { inbounds: [{ listen: '127.0.0.1', ...inbound }], outbounds: [outbound] };
      fs.writeFileSync(machine.path(path), JSON.stringify(json));
      return machine.path(path);
    };
    const settings = { decryption: 'none', clients: [{ email: 'ann', id }] };
    const server = write(
      'usr/local/etc/xray/config.json',
      { port, protocol: 'vless', settings },
      { protocol: 'freedom' },
    );
    const vnext = [{ address: '127.0.0.1', port, users: [{ id, encryption: 'none' }] }];
    const client = write(
      'client.json',
      { port: door, protocol: 'dokodemo-door', settings: { address: '127.0.0.1', port: site } },
      { protocol: 'vless', settings: { vnext } },
    );

    await guide.run('weir init', machine);
    await guide.run('touch', machine);
    await guide.run('--whole', machine);
    for (const file of [server, client]) {
      const env = { V2RAY_BUF_READV: 'disable' };
      onTestFinished((await launch('v2ray', ['-config', file], /V2Ray \S+ started/, env)).stop);
    }
    await guide.run('weir check', machine);
    await guide.run('weir local', machine);
    await until('the API', () => machine.terminal.output.includes('connected to the API'));
    await download(`http://127.0.0.1:${door}/`);
    await guide.run('weir usage', machine);
    await guide.run('account add', machine);
    const endless = download(`http://127.0.0.1:${door}/endless`).catch(() => {});
    await until('the download to start', () => stream);
    await guide.run('suspend', machine);
    await until('the cut', () => stream!.closed);
    await endless;
    await guide.run('resume', machine);
    await until('ann', async () => (await download(`http://127.0.0.1:${door}/`)).status === 200);
  });
});

test('the guide to choosing limits', async () => {
  const guide = new Guide('choose-limits.md');
  const machine = await newMachine();
  // User number n downloads 2 GiB / n on each day of a month.
  const lines = Array.from({ length: 200 * 30 }, (_, i) => {
    const [user, day] = [(i % 200) + 1, `${Math.floor(i / 200) + 1}`.padStart(2, '0')];
    const hours = ['09', '12', '15', '18'];
    const bytes = Math.floor(GIB / 2 / user);
    return hours.map(
      (hour) =>
        `192.0.2.${user} - - [${day}/Apr/2026:${hour}:00:00 +0000] "GET / HTTP/1.1" 200 ${bytes}\n`,
    );
  });
  fs.writeFileSync(machine.path('var/log/nginx/access.log'), lines.flat().join(''));
  await guide.run('weir replay', machine);
  await guide.run('--rules', machine);
  await machine.runScript('weir init /etc/weir --proxy nginx\nweir master /etc/weir/master.conf &');
  await guide.run('--against', machine);
  await guide.run('weir reload', machine);
  expect(
    await machine.terminal.run(machine.adapt('weir explain -c /etc/weir/master.conf ann a')),
  ).toContain('20 GiB a month');
});

/** A master in January 2027, with a terminal in its folder. */
async function inJanuary(rules: string) {
  const fleet = cluster();
  const master = await fleet.master({ rules, nodeArgs: clockAt('2027-01-15T12:00:00Z') });
  const agent = await fleet.agent(master, { name: 'edge-1' });
  const machine = new Machine();
  await machine.terminal.run(`cd ${master.dir}`);
  return { fleet, master, agent, machine };
}

test('the guide to a blocked user', async () => {
  const guide = new Guide('why-blocked.md');
  const { master, agent, machine } = await inJanuary('* * CHECK 0 1h 10g - -\neve * DENY');
  await agent.use('ann', 10 * GIB);
  await master.send('PUT', 'accounts/bob', { total: '5g' });
  await until('the account', async () => {
    await agent.use('bob', 5 * GIB, { id: 'once' });
    return (await master.used('bob')) > 0;
  });
  for (const text of ['ann', 'topup', 'undo', 'bob', 'eve', 'status'])
    await guide.run(text, machine);
  expect(await master.counter('ann')).toMatchObject({ month: { limit: 10 * GIB } });
});

test('the guide to invoices', async () => {
  const guide = new Guide('invoices.md');
  const { fleet, master, agent, machine } = await inJanuary('* * CHECK 0 1h - - -');
  const lost = await fleet.agent(master, { name: 'edge-2' });
  await master.send('PUT', 'plans/basic', { month: '100g' });
  await master.send('PUT', 'accounts/ann', { plan: 'basic' });
  await agent.use('ann', 120 * MIB);
  await master.usedOnce(120 * MIB, 'ann');
  await Promise.all([agent.stop(), lost.kill()]);
  await master.stop();
  master.options.nodeArgs = clockAt('2027-02-01T09:00:00Z');
  await master.start();
  await agent.start();

  for (const text of ['weir invoice', '--by month', 'retire', '--account ann'])
    await guide.run(text, machine);
  expect(await machine.terminal.run('weir invoice -c master.conf --month 2027-01 --csv')).toMatch(
    /,true\s*$/,
  );

  // A real capture would take a whole quarter-hour. test/peers/capture.test.ts runs tcpdump.
  guide.take('tcpdump');
  await agent.use('ann', 2 * MIB);
  await master.usedOnce(2 * MIB, 'ann');
  const { frames } = new Connection('192.0.2.7', Date.parse('2027-02-01T09:00:00Z'))
    .send('down', 2 * MIB)
    .at(Date.parse('2027-02-01T09:15:00Z'))
    .close();
  fs.writeFileSync(join(master.dir, 'ann.pcap'), pcap(frames));
  await guide.run('weir verify', machine);
});

/** A master and an agent from `weir init`, which have counted 5 MiB. Server n is at 127.0.0.n. */
async function runningSetUp() {
  const first = await newMachine();
  const { link } = first;
  await first.runScript(
    'weir init /etc/weir --proxy nginx --data-dir /var/lib/weir\ncd /etc/weir\nweir master master.conf &',
  );

  /** Gives a new machine with a copy of /etc/weir. Its own ports are the only change. */
  async function copy(from: Machine) {
    const machine = new Machine({ '10.0.0.': '127.0.0.', 8005: link });
    fs.cpSync(from.path('etc/weir'), machine.path('etc/weir'), { recursive: true });
    await machine.runScript('cd /etc/weir');
    await machine.terminal.run(
      `sed -i 's|${from.root}|${machine.root}|; s/^admin_port .*/admin_port ${await freePort()}/' *.conf`,
    );
    return machine;
  }
  /** Servers share this machine, so each must be told its address. Two such lines would be an error. */
  function placeAt(machine: Machine, n: number) {
    machine.changes['weir master'] =
      `echo 'listen_address 127.0.0.${n}' >> master.conf\nweir master`;
  }
  Object.assign(first.changes, { '10.0.0.': '127.0.0.', 8005: link });
  const edge = await copy(first);
  async function startAgent() {
    await edge.runScript('weir local agent.conf &');
    // An agent can link before its API listens.
    await until('the API', async () => (await fetch(`http://127.0.0.1:${link + 2}/healthz`)).ok);
  }
  await edge.runScript("echo 'local_server_name edge-1' >> agent.conf");
  await startAgent();

  async function use() {
    const body = JSON.stringify({ uid: 'ann', dst: 'site.example', down: 5 * MIB, up: 0 });
    expect(
      (await fetch(`http://127.0.0.1:${link + 2}/usage`, { method: 'POST', body })).status,
    ).toBe(204);
  }
  const expectUsed = (machine: Machine, size: string) =>
    machine.runTranscript(
      `$ weir usage -c master.conf --uid ann\n...\n* ann ${size} of 10 GiB ...`,
    );
  await use();
  await expectUsed(first, '5 MiB');
  return { first, edge, copy, placeAt, startAgent, use, expectUsed };
}

test('the guide to a lost machine', async () => {
  const guide = new Guide('lost-machine.md');
  const { first, edge, copy, placeAt, startAgent, use, expectUsed } = await runningSetUp();
  await guide.run('weir backup', first);
  await first.terminal.stop('SIGKILL');
  const zero = await copy(first);
  fs.cpSync(first.path('var/backups'), zero.path('var/backups'), { recursive: true });
  await guide.run('weir restore', zero);

  await guide.run('replicas.txt', zero);
  const servers = [zero, await copy(zero), await copy(zero)];
  const spare = await copy(zero);
  for (const [index, server] of servers.entries()) {
    server.changes['self_index N'] = `self_index ${index}`;
    placeAt(server, index + 1);
  }
  await guide.run('self_index', ...servers);
  await edge.terminal.stop();
  await guide.run('main_server_address', edge);
  await startAgent();
  await guide.run('in step', zero);
  await use();
  await expectUsed(zero, '10 MiB');

  await zero.terminal.stop('SIGKILL');
  await guide.run('weir status', servers[1]);
  await use();
  await expectUsed(servers[1], '15 MiB');

  await spare.runScript("echo 'self_index 0' >> master.conf");
  placeAt(spare, 1);
  await guide.run('weir master', spare);
  await expectUsed(spare, '15 MiB');
});

const manyMasters = 'the guide to many masters';
if (!POSTGRES_BIN) describeUnavailable(manyMasters, 'PostgreSQL is not installed');
else {
  test(manyMasters, async () => {
    const guide = new Guide('many-masters.md');
    const postgres = await Postgres.start();
    onTestFinished(() => postgres.close());
    const { first, edge, copy, placeAt, startAgent, use, expectUsed } = await runningSetUp();

    // The tests' own superuser is named weir, so the guide's user has another name here.
    const client = `-h 127.0.0.1 -p ${postgres.port} -U weir`;
    const asSuperuser = `PGPASSWORD="$(cat ${postgres.passwordFile})" ${POSTGRES_BIN}/`;
    const database = new Machine({
      'runuser -u postgres -- createuser --pwprompt weir': `printf 'secret\\nsecret\\n' | setsid -w env ${asSuperuser}createuser ${client} --pwprompt ledger`,
      'runuser -u postgres -- createdb --owner weir': `${asSuperuser}createdb ${client} --maintenance-db postgres --owner ledger`,
    });
    await guide.run('createdb', database);
    Object.assign(first.changes, {
      PASSWORD: 'secret',
      'weir@10.0.1.1:5432': `ledger@127.0.0.1:${postgres.port}`,
    });
    await guide.run('store', first);
    await first.terminal.stop();
    await guide.run('copy-ledger', first);

    const second = await copy(first);
    placeAt(first, 1);
    placeAt(second, 2);
    await guide.run('weir master', first, second);
    await edge.terminal.stop();
    await guide.run('main_server_address', edge);
    await startAgent();
    await guide.run('weir status', first);
    await use();
    await expectUsed(second, '10 MiB');
  });
}
