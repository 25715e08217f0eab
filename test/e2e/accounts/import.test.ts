import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { GIB } from '../../../shared/bytes.js';
import { cluster, sharedCluster } from '../../support/cluster.js';
import { scratch } from '../../support/scratch.js';
import { startServers } from '../../support/servers.js';
import { until } from '../../support/wait.js';

const RULES = '* * CHECK 0 1h - - -';
const PLAN = { month: '10g', length: '30d' };

const shared = sharedCluster(async (fleet) => {
  const master = await fleet.master({ rules: RULES });
  await master.send('PUT', 'plans/basic', PLAN);
  return { master };
});

async function upload(master, body, query = '') {
  const headers = { authorization: `Bearer ${master.token}` };
  const response = await fetch(`${master.url}/api/import?${query}`, {
    method: 'POST',
    headers,
    body,
  });
  const lines = (await response.text())
    .trim()
    .split('\n')
    .map((line) => JSON.parse(line));
  return {
    ...lines.at(-1),
    ...lines.at(-1).result,
    stages: [...new Set(lines.flatMap(({ stage }) => stage ?? []))],
  };
}

function fileWith(text) {
  const file = join(scratch(), 'in.csv');
  writeFileSync(file, text);
  return file;
}

test('every bad row is named, and no row is imported', async () => {
  const { master } = shared;
  const file = fileWith(
    [
      'Name,Plan,UIDs,Pool,Total,Expires At,Password',
      'good,basic,shared,,,,hush-1',
      'b1,basix,,,,,',
      'b2,,shared,,,,',
      'b3,,,b4,,,',
      'b4,,,b3,,,',
      'b5,,,,lots,2027-02-30,$2y$hush-2',
      'good,,,,,,',
      ',basic,,,,01/02/2027,',
    ].join('\n'),
  );
  const { status, stderr } = await master.cli('account', 'import', file);
  expect(status).toBe(1);
  expect([...stderr.matchAll(/in\.csv:(\d+: \w+)/g)].map(([, place]) => place)).toEqual([
    ...['3: plan', '4: uids', '5: pool', '6: pool', '7: total', '7: expires_at', '7: password'],
    ...['8: name', '9: expires_at', '9: name'],
  ]);
  expect(stderr).toContain('5: pool: "b4" is itself in a pool');
  expect(stderr).toContain('--dates dmy');
  expect(stderr).not.toContain('hush');
  expect((await master.fetch('accounts/good')).status).toBe(404);
});

test('a dry run changes nothing, a retry counts once, and a second file changes accounts', async () => {
  const { master } = shared;
  const file = 'name;day;total;used;password\n007;1 GB;2 GB;1,5 GB;hush-3\n';
  expect(await upload(master, file, 'dry_run=1&id=a')).toMatchObject({ imported: false, added: 1 });
  expect((await master.fetch('accounts/007')).status).toBe(404);
  expect(await upload(master, file, 'id=a')).toMatchObject({
    ...{ imported: true, added: 1, warnings: [] },
    stages: ['reading', 'hashing', 'checking', 'saving'],
  });
  expect(await upload(master, file, 'id=a')).toMatchObject({ imported: true, repeated: true });
  expect((await upload(master, 'name\nother', 'id=a')).error).toContain('an id of its own');
  expect(await upload(master, 'name,day,total,used\n007,null,,5 GB')).toMatchObject({ updated: 1 });
  expect(await master.api('accounts/007')).toMatchObject({
    ...{ state: 'active', has_password: true, day: null, total: 2 * GIB },
    usage: { total: { used: 1.5 * GIB }, month: { used: 1.5 * GIB }, day: { used: 0 } },
  });
  const stored = readdirSync(master.dbDir).map((name) => readFileSync(join(master.dbDir, name)));
  expect([...stored, master.child.output].some((text) => text.includes('hush'))).toBe(false);
});

test('many plain passwords bring a warning that their hashes are weaker', async () => {
  const rows = Array.from({ length: 129 }, (_, i) => `u${i},x`);
  const { warnings } = await upload(
    shared.master,
    ['name,password', ...rows].join('\n'),
    'dry_run=1',
  );
  expect(warnings).toEqual([expect.stringContaining('129 passwords are 2 times cheaper')]);
});

test('an export is safe to open, and imports to the same accounts here and elsewhere', async () => {
  const { master, fleet } = shared;
  const accounts = {
    'z pool': { total: '200g', cycle_days: 7, expires_at: '90d', password: 'hush-4' },
    '=1+1': {
      pool: 'z pool',
      uids: ['a b', 'c,d', '10.0.0.0/8'],
      note: `'=x\n"y"; z`,
      month: 'unlimited',
    },
    waits: { plan: 'basic', starts_on_use: true, day: 123_456_789_012, suspended: true },
    started: {
      plan: 'basic',
      starts_on_use: true,
      total: 5000,
      reset_day: 20,
      uids: ['@é', '8388'],
    },
    endless: { plan: 'basic', expires_at: 'never', quarter: 0 },
    over: { expires_at: '2026-01-31' },
  };
  for (const [name, fields] of Object.entries(accounts)) {
    await master.send('PUT', `accounts/${encodeURIComponent(name)}`, fields);
  }
  await (await fleet.agent(master)).use('8388', 700);
  await until('its start', async () => (await master.api('accounts/started')).starts_at);
  await master.api('accounts/started/topup', { bytes: 300, window: 'total' });
  await master.api('accounts/started/topup', { bytes: 20, window: 'month' });
  await master.api('accounts/z%20pool/renew', { from: 'end' });

  const { stdout: file } = await master.cli('account', 'export');
  expect(file).not.toMatch(/hush|scrypt|password|(^|,)"?[=@+]/m);
  const { items: before } = await master.api('accounts');
  expect(await upload(master, file)).toMatchObject({ errors: [], unchanged: before.length });

  const other = await fleet.master({ rules: RULES });
  await other.send('PUT', 'plans/basic', PLAN);
  expect(await upload(other, file)).toMatchObject({ errors: [], added: before.length });
  const lasting = (account) => ({
    ...account,
    ...{ created_at: 0, last_seen_at: 0, has_password: 0 },
    usage: [account.usage.total, account.usage.month],
  });
  expect((await other.api('accounts')).items.map(lasting)).toEqual(before.map(lasting));
  expect(await (await other.fetch('accounts.csv')).text()).toBe(file);
});

test('a large import is on the replica when it ends', async () => {
  const [master, replica] = await startServers(cluster(), { rules: RULES, count: 2 });
  const rows = Array.from({ length: 3000 }, (_, i) => `u${i},1 GB,${i % 1000 ? 0 : '1 GB'}`);
  const file = ['name,total,used', ...rows].join('\n');
  expect((await upload(replica, file)).error).toContain('this server is a replica');
  expect(await upload(master, file)).toMatchObject({ added: 3000 });
  await master.kill();
  expect((await (await replica.fetch('accounts.csv')).text()).split('\n')).toHaveLength(3002);
  const spent = async () =>
    (await replica.api('accounts?state=spent')).items.map(({ name }) => name);
  await expect.poll(spent, { timeout: 30_000 }).toEqual(['u0', 'u1000', 'u2000']);
});
