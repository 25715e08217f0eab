import { expect, test } from 'vitest';
import { KIB, MIB } from '../../../shared/bytes.js';
import { sharedCluster } from '../../support/cluster.js';
import { download, totalBytes } from '../../support/download.js';
import { startEdge } from '../../support/edge.js';
import { until } from '../../support/wait.js';

const RULES = `
* * CHECK 0 1h - - -
* a.example CHECK 0 1h - - -
* b.example CHECK 0 1h - - -
* c.example CHECK 0 1h - - -
* double.example CHECK 0 1h - - - weight=2
* half.example CHECK 0 1h - - - weight=0.5
* free.example CHECK 0 1h - - - weight=0
* slow.example CHECK 1 1h - - -`;
const SITES = ['a.example', 'b.example', 'c.example'];
const TOTAL = 10 * MIB;

const shared = sharedCluster(async (fleet, sitePort) => {
  const master = await fleet.master({ rules: RULES, config: 'zone 1 rate=20k' });
  const edges = await Promise.all(
    [0, 1, 2].map((i) => startEdge(fleet, master, sitePort, { name: `edge-${i}` })),
  );
  return { master, edges };
});

function fetchAt(edge: number, uid: string, site: string, bytes: number, onData?: () => void) {
  const proxy = `http://127.0.0.1:${shared.edges[edge].proxyPort}`;
  return download(proxy, onData, `http://${site}/bytes/${bytes}?uid=${uid}`);
}

/** Every agent carries every site for every UID. */
function downloadAll(uids: string[], sites: string[]) {
  return Promise.all(
    Array.from({ length: 48 }, async (_, i) => {
      const site = sites[Math.floor(i / 3) % 3];
      return { site, ...(await fetchAt(i % 3, uids[i % 2], site, 8 * MIB)) };
    }),
  );
}

const add = (name: string, fields: object) => shared.master.send('PUT', `accounts/${name}`, fields);
const show = (name: string) => shared.master.send('GET', `accounts/${name}`);
const statusesOf = (uid: string, site = 'a.example') =>
  Promise.all([0, 1, 2].map(async (edge) => (await fetchAt(edge, uid, site, 1)).status));
const untilAll = (status: number, uid: string, site?: string) =>
  until(`${status} for ${uid}`, async () =>
    (await statusesOf(uid, site)).every((one) => one === status),
  );

function expectNearly(total: number, bytes: number) {
  expect(bytes).toBeLessThanOrEqual(total);
  expect(bytes).toBeGreaterThanOrEqual(0.99 * total);
}

async function usedOnce(name: string, bytes: number) {
  await until('the reports', async () => (await show(name)).usage.total.used >= bytes);
  return (await show(name)).usage.total.used;
}

test('48 downloads over three agents, three sites and two UIDs get the total, and then a top-up', async () => {
  const { master } = shared;
  await add('ann', { total: TOTAL, uids: ['ann-phone'], expires_at: '30d' });
  const downloads = await downloadAll(['ann', 'ann-phone'], SITES);
  const delivered = totalBytes(downloads);
  expectNearly(TOTAL, delivered);
  expect(await usedOnce('ann', TOTAL)).toBe(TOTAL);
  expect(await statusesOf('ann-phone')).toEqual([429, 429, 429]);
  for (const site of SITES) {
    const ofSite = totalBytes(downloads.filter((one) => one.site === site));
    expect(await master.usedOnce(ofSite, null, site)).toBe(ofSite);
  }

  const byAgent = (await master.send('GET', 'accounts/ann/agents')).items;
  for (const { agent, charged } of byAgent) {
    expect(charged).toBe(totalBytes(downloads.filter((_, i) => agent === `edge-${i % 3}`)));
  }
  expect((await master.send('GET', 'accounts/ann/history?by=month')).items).toEqual([
    { period: '2026-06', starts_at: '2026-06-01T00:00:00Z', down: TOTAL, up: 0, charged: TOTAL },
  ]);
  await until(
    'the list',
    async () => (await master.send('GET', 'accounts?state=spent&q=ann')).items.length,
  );
  expect((await master.cli('why', 'ann-phone')).stdout).toContain(
    'ann-phone: blocked\n  The total limit of the account ann is spent (10 MiB of 10 MiB). Requests get 429',
  );

  await master.api('accounts/ann/topup', { bytes: '1m' });
  await until('the top-up', async () => (await shared.edges[0].check('ann')).status === 204);
  expect((await fetchAt(0, 'ann', 'a.example', 8 * MIB)).bytes).toBe(MIB);
  await usedOnce('ann', TOTAL + MIB);
  const { account } = await master.send('POST', 'accounts/ann/renew', {});
  expect(account).toMatchObject({
    state: 'active',
    next_term: null,
    usage: { total: { used: 0, limit: TOTAL } },
  });
  expect((await master.cli('history', '--account', 'ann', '--csv')).stdout).toMatch(
    RegExp(`^period,starts_at,down,up,charged\\s+2026-06-10,\\S+,0,${TOTAL + MIB}\\s+$`),
  );
  await untilAll(200, 'ann');
});

test('two members get the total of their pool', async () => {
  await add('family', { total: TOTAL });
  await add('mum', { pool: 'family' });
  await add('son', { pool: 'family', total: 8 * MIB });
  const downloads = await downloadAll(['mum', 'son'], SITES);
  expectNearly(TOTAL, totalBytes(downloads));
  expect(await usedOnce('family', TOTAL)).toBe(TOTAL);
  expect(await show('mum')).toMatchObject({
    state: 'spent',
    usage: { total: { used: totalBytes(downloads.filter((_, i) => i % 2 === 0)) } },
  });
  expect((await shared.master.send('GET', 'user?uid=mum')).reasons[0]).toContain(
    'pool family is spent',
  );
});

test('with weights the charged bytes make the total, and a free site stays open', async () => {
  const weights: Record<string, number> = {
    'a.example': 1,
    'double.example': 2,
    'half.example': 0.5,
  };
  await add('wes', { total: TOTAL, uids: 'wes-phone' });
  const downloads = await downloadAll(['wes', 'wes-phone'], Object.keys(weights));
  expectNearly(
    TOTAL,
    downloads.reduce((sum, { site, bytes }) => sum + bytes * weights[site], 0),
  );
  expectNearly(TOTAL, await usedOnce('wes', 0.99 * TOTAL));
  expect((await fetchAt(0, 'wes', 'free.example', MIB)).bytes).toBe(MIB);

  await shared.master.send('PATCH', 'accounts/wes', { total: MIB });
  const explain = (dst: string) => shared.master.send('GET', `explain?uid=wes&dst=${dst}`);
  expect(await explain('free.example')).toMatchObject({
    state: 'ok',
    weight: 0,
    account: { state: 'spent' },
  });
  expect(await explain('double.example')).toMatchObject({ state: 'blocked', weight: 2 });
  await shared.master.send('PATCH', 'accounts/wes', { suspended: true });
  expect(await explain('free.example')).toMatchObject({ state: 'blocked' });
  await untilAll(403, 'wes', 'free.example');
});

test.each([
  ['a suspension', 'sue', 'sue', { suspended: true }],
  ['an expiry', 'eve', 'eve', { expires_at: '1s' }],
  ["its pool's suspension", 'pat', 'pat-pool', { suspended: true }],
])('%s cuts open transfers on every agent', async (_, name, changed, fields) => {
  await add(`${name}-pool`, {});
  await add(name, { total: '1g', pool: `${name}-pool` });
  const flowing = new Set();
  // At the zone's speed, each would take longer than the test may.
  const open = [0, 1, 2].map((edge) =>
    fetchAt(edge, name, 'slow.example', 100 * MIB, () => flowing.add(edge)),
  );
  await until('all three to flow', () => flowing.size === 3);
  await shared.master.send('PATCH', `accounts/${changed}`, fields);
  for (const one of await Promise.all(open))
    expect(one).toMatchObject({ status: 200, complete: false });
  expect(await statusesOf(name)).toEqual([403, 403, 403]);
});

test('a term that starts on use gets its end from the first byte, and a rename keeps the usage', async () => {
  const { master } = shared;
  await master.send('PUT', 'plans/trial', { total: '1m', length: '7d', starts_on_use: true });
  expect((await add('tom', { plan: 'trial' })).account).toMatchObject({
    starts_at: null,
    expires_at: null,
    length: '7d',
  });
  await fetchAt(0, 'tom', 'a.example', KIB);
  const { starts_at, expires_at } = await until(
    'a start',
    async () => (await show('tom')).starts_at && show('tom'),
  );
  expect(Date.parse(expires_at) - Date.parse(starts_at)).toBe(7 * 86_400_000);

  await master.api('accounts/tom/rename', { name: 'thomas' });
  await fetchAt(1, 'thomas', 'a.example', KIB);
  expect(await usedOnce('thomas', 2 * KIB)).toBe(2 * KIB);
  expect(await master.usedOnce(KIB, 'thomas', 'a.example')).toBe(KIB);

  await master.send('DELETE', 'accounts/thomas');
  expect((await master.send('GET', 'history?uid=tom')).items).toHaveLength(1);
  await master.send('DELETE', 'accounts/thomas?erase=1');
  for (const uid of ['tom', 'thomas'])
    expect((await master.send('GET', `history?uid=${uid}`)).items).toEqual([]);
  expect(JSON.stringify(await master.send('GET', 'audit'))).not.toMatch(/\btom\b|thomas/);
});

test("erasing covers a UID that was given up, a member's audit and a top-up's note", async () => {
  const { master } = shared;
  await add('zelda', { total: '1g', uids: ['zelda-phone', 'passed-on'] });
  for (const uid of ['zelda-phone', 'passed-on']) await fetchAt(0, uid, 'a.example', KIB);
  await usedOnce('zelda', 2 * KIB);
  await master.api('accounts/zelda/topup', { bytes: '1g', note: 'zelda paid' });
  await master.send('PATCH', 'accounts/zelda', { uids: null });
  await add('heir', { uids: ['passed-on'], pool: 'zelda' });
  await master.send('PATCH', 'accounts/heir', { pool: null });
  const audit = async () => JSON.stringify(await master.send('GET', 'audit'));
  expect(await audit()).toContain('pool zelda');

  await master.send('DELETE', 'accounts/zelda?erase=1');
  expect((await master.send('GET', 'history?uid=zelda-phone')).items).toEqual([]);
  expect((await master.send('GET', 'history?uid=passed-on')).items).toHaveLength(1);
  expect((await audit()) + master.child.output).not.toContain('zelda');
});
