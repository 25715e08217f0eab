import { existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import type { UserRow } from '../../../cli/replay/report.js';
import type { CounterUsage } from '../../../master/admin/answers.js';
import type { Master } from '../../support/fleet.js';
import { askSite } from '../../support/http-client.js';
import { startCaddy } from '../../support/other-proxies.js';
import { freePort } from '../../support/ports.js';
import { printNginxConfig } from '../../support/printed-config.js';
import { weir } from '../../support/process.js';
import { describeWith } from '../../support/programs.js';
import { until } from '../../support/wait.js';
import { runNginx, siteFolder, startOrigin } from '../nginx/edge.js';
import { ANY_LOGIN, rig } from './rig.js';

const RULES = `* * CHECK 0 1h - - -
* *.example HOSTING 0 1t - -
* b.example CHECK 0 1h 1g - -
eve * DENY`;

async function replay(log: string, lines: number, ...options: string[]) {
  const written = () => existsSync(log) && readFileSync(log, 'utf8').split('\n').length > lines;
  await until(`${lines} lines in ${log}`, written);
  const { status, stdout, stderr } = await weir(['replay', '--json', ...options, log]);
  expect(status, stderr).toBe(0);
  const report = JSON.parse(stdout);
  expect(report.unreadable).toEqual([]);
  return report as { users: UserRow[]; units: UserRow['units'] };
}

/** Every counter of the ledger, and no other, must come out of the logs. */
async function expectLedger(master: Master, log: string, lines: number) {
  const { users, units } = await replay(log, lines, '-c', master.configFile);
  const replayed = [...users, { uid: null, units }].flatMap(({ uid, units }) =>
    units.map(({ unit, down, up }) => `${uid} ${unit} ${down + up}`),
  );
  async function ledger() {
    const { items } = await master.api<{ items: CounterUsage[] }>('usage');
    return items.map(({ uid, unit, month }) => `${uid} ${unit} ${month.used}`).sort();
  }
  await expect.poll(ledger, { timeout: 30_000 }).toEqual(replayed.sort());
  return users;
}

describeWith(['nginx'], 'replaying a run of nginx', () => {
  test("Weir's log gives the ledger's counters, and the combined log its downloads", async () => {
    const { fleet, master } = await rig(RULES);
    const { dir } = siteFolder({});
    const [log, combined, port] = [join(dir, 'weir.log'), join(dir, 'all.log'), await freePort()];
    const agent = await fleet.agent(master, { config: `access_log ${log}` });
    const http = printNginxConfig(
      ...['--local', agent.configFile, '--listen', `127.0.0.1:${port}`, '--uid', 'query:u'],
      ...['--upstream', await startOrigin()],
    ).replace(/access_log \S+ weir\b/g, `access_log ${combined} combined; $&`);
    await runNginx({ dir, http });
    const names = ['ann', 'Jürgen "x"', ''];
    let received = 0;
    for (let i = 0; i < 60; i++) {
      const path = `/bytes/${i * 1009}?u=${encodeURIComponent(names[i % 3])}`;
      const host = ['a.example', 'B.example.', 'other', 'b.example:80'][i % 4];
      const body = i % 5 === 0 ? Buffer.alloc(i * 100 + 1) : undefined;
      received += (await askSite(port, path, { headers: { host }, body })).text.length;
    }
    expect((await askSite(port, '/bytes/9?u=eve')).status).toBe(403);

    const users = await expectLedger(master, log, 60);
    expect(users.reduce((sum, { down }) => sum + down, 0)).toBe(received);
    expect(users.map(({ up }) => up > 0)).toEqual([true, true, true]);
    const fromCombined = (await replay(combined, 61, '--uid', 'query:u')).users;
    expect(fromCombined.slice(0, 3)).toMatchObject(users.map(({ uid, down }) => ({ uid, down })));
  });
});

describeWith(['squid'], 'replaying a run of Squid', () => {
  test("Weir's log gives the ledger's counters, and Squid's own adds the heads", async () => {
    const { master, squid } = await rig(RULES);
    const { get, log } = await squid({
      before: ANY_LOGIN,
      options: ['--uid', 'login'],
      edit: (printed) => printed.replace(/^access_log (\S+) .*/m, '$&\naccess_log $1.own squid'),
    });
    await get('ann', '/bytes/70000');
    await get('b b', '/upload', { body: Buffer.alloc(3000) }, 'b.example');
    await get('eve', '/bytes/5');
    expect(await expectLedger(master, log, 2)).toMatchObject([{ down: 70_000 }, { up: 3000 }]);
    const { users } = await replay(`${log}.own`, 3, '--uid', 'login', '-c', master.configFile);
    expect(users.map(({ uid, units }) => [uid, units.length])).toEqual([
      ['ann', 1],
      ['b b', 2],
    ]);
    expect(users[0].down).toBeGreaterThan(70_000);
    expect(users[0].down).toBeLessThan(71_000);
  });
});

describeWith(['caddy'], 'replaying a run of Caddy', () => {
  test("Weir's log gives the ledger's counters", async () => {
    const { master, caddy } = await rig(RULES);
    const { get, log } = await caddy({ options: ['--uid', 'query:u'] });
    await get('/bytes/70000?u=ann');
    await get('/bytes/5?u=eve');
    await get('/bytes/300?u=bob');
    expect(await expectLedger(master, log, 3)).toMatchObject([{ down: 70_000 }, { down: 300 }]);
  });

  test('its own log gives what each user received', async () => {
    const { dir, root } = siteFolder({ file: 5000 });
    const [log, port] = [join(dir, 'own.log'), await freePort()];
    const site = `http://:${port} {\nlog {\noutput file ${log}\n}\nroot * ${root}\nfile_server\n}`;
    onTestFinished((await startCaddy(dir, `{\n}\n${site}`)).stop);
    for (const user of ['ann', 'bob', 'ann']) {
      await askSite(port, '/file', { headers: { 'x-user': user } });
    }
    expect((await replay(log, 3, '--uid', 'header:X-User')).users).toMatchObject([
      { uid: 'ann', down: 10_000 },
      { uid: 'bob', down: 5000 },
    ]);
  });
});
