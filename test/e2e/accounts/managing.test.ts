import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { GIB } from '../../../shared/bytes.js';
import { DAY_MS } from '../../../shared/calendar.js';
import { sharedCluster } from '../../support/cluster.js';
import { freePort } from '../../support/ports.js';
import { weir } from '../../support/process.js';
import { allPages } from '../admin/setup.js';

const shared = sharedCluster(async (fleet) => {
  const config = `timezone Europe/Berlin\nzone 2 rate=1m\naccounts_required 1\nportal_port ${await freePort()}`;
  const master = await fleet.master({ rules: '* * CHECK 0 1h - - -', config });
  await master.send('PUT', 'plans/basic', { total: '100g', length: '30d' });
  await master.send('PUT', 'accounts/firm', { uids: ['10.1.0.0/16', 'office'] });
  await master.send('PUT', 'accounts/clerk', { pool: 'firm', plan: 'basic', id: 'order-1' });
  await master.send('PUT', 'accounts/lapsed', { total: '1g', expires_at: '2026-01-01' });
  return { master };
});

const send = (...request: [string, string, unknown?, string?]) => shared.master.send(...request);
const daysBetween = (from: string, to: string) => (Date.parse(to) - Date.parse(from)) / DAY_MS;
const everything = () =>
  Promise.all(['accounts', 'plans', 'tokens', 'audit'].map((route) => send('GET', route)));

test.each([
  [
    'PUT accounts/x',
    { plan: 'basci' },
    '400 plan: there is no plan "basci"; did you mean "basic"?',
  ],
  ['PUT accounts/x', { totl: '1g' }, '400 this route takes no "totl"; did you mean total?'],
  ['PUT accounts/x', { total: '1,5g' }, '400 total: "1,5g" is not a size: a comma'],
  ['PUT accounts/x', { total: 1.5 }, '400 total: "1.5" is not a whole number of bytes'],
  ['PUT accounts/x', { day: {} }, '400 day: expected a single value'],
  ['PUT accounts/x', { zone: 9 }, '400 zone: zone 9 is not defined'],
  ['PUT accounts/x', { exhausted: 9 }, '400 exhausted: zone 9 is not defined'],
  ['PUT accounts/x', { cycle_days: 367 }, 'from 1 to 366'],
  ['PUT accounts/x', { cycle_days: 0 }, 'from 1 to 366'],
  ['PUT accounts/x', { cycle_days: 30, reset_day: 5 }, '400 cycle_days: cycles replace months'],
  ['PUT accounts/x', { expires_at: '2027-02-30' }, '400 expires_at: "2027-02-30" is not a date'],
  ['PUT accounts/x', { expires_at: '03/04/2027' }, 'write the year first'],
  ['PUT accounts/x', { expires_at: '1m' }, 'count months and years in days'],
  ['PUT accounts/x', { expires_at: 30 }, '400 expires_at: "30" is not a date or a length'],
  ['PUT accounts/x', { password: '' }, '400 password: it is empty'],
  ['PUT accounts/x', { password: 'a', generate_password: true }, 'but not both'],
  ['PUT accounts/x', { uids: ['10.1.0/16'] }, 'is not a range of addresses'],
  [
    'PUT accounts/x',
    { uids: ['new', 'office'] },
    '409 uids: "office" is a UID of the account "firm"',
  ],
  [
    'PUT accounts/x',
    { uids: ['10.1.2.3/16'] },
    '409 uids: "10.1.0.0/16" is a UID of the account "firm"',
  ],
  ['PUT accounts/x', { pool: 'nobody' }, '400 pool: there is no account "nobody"'],
  ['PUT accounts/x', { pool: 'clerk' }, '409 pool: "clerk" is itself in a pool'],
  ['PUT accounts/x', { id: 'order-1' }, '409 the id "order-1" was used at'],
  ['PUT accounts/firm', {}, '409 name: there is an account "firm" already'],
  ['PUT accounts/office', {}, '409 name: "office" is a UID of the account "firm"'],
  ['PUT accounts/-1', {}, '400 name: "-1" cannot be a name'],
  ['PUT accounts/x%20', {}, '400 name: a name cannot have an invisible character'],
  ['PUT accounts/%ff', {}, '400 the name in the path is not percent-encoded'],
  ['PATCH accounts/firm', { pool: 'firm' }, '400 pool: an account cannot be its own pool'],
  ['PATCH accounts/firm', { pool: 'clerk' }, '409 pool: "clerk" is itself in a pool'],
  [
    'PATCH accounts/firm',
    { day: '1g', pool: 'lapsed' },
    '409 pool: "firm" is the pool of other accounts',
  ],
  ['PATCH accounts/firm', {}, '400 no field to change is given'],
  [
    'PATCH accounts/office',
    { day: 1 },
    '404 there is no account "office"; that is a UID of the account "firm"',
  ],
  ['POST accounts/clerk/rename', { name: 'office' }, '409 name: "office" is a UID'],
  ['POST accounts/clerk/rename', { name: '..' }, '400 name: ".." cannot be a name'],
  [
    'POST accounts/clerk/topup',
    { bytes: '1g', window: 'day' },
    'has no day limit; top up the total instead',
  ],
  ['POST accounts/clerk/topup', { bytes: 'unlimited' }, '400 bytes: expected a whole number'],
  ['POST accounts/clerk/topup', { bytes: '1g', id: 'order-1' }, '409 the id "order-1" was used at'],
  ['POST accounts/firm/topup', { bytes: '1g' }, 'there is nothing to top up'],
  ['POST accounts/lapsed/topup', { bytes: '1g' }, 'has expired, so a top-up would be lost'],
  ['POST accounts/lapsed/renew', {}, 'give the new one a length or a date'],
  ['POST accounts/lapsed/renew', { from: 'end', expires_at: '30d' }, 'which has passed'],
  ['POST accounts/firm/renew', { from: 'end' }, '409 from: the present term has no end'],
  ['DELETE accounts/firm', undefined, '409 "firm" is the pool of other accounts, such as "clerk"'],
  ['DELETE accounts/clerk?erase=maybe', undefined, '400 erase: "maybe" is not a switch'],
  ['DELETE plans/basic', undefined, '409 the plan "basic" is in use by 1 account'],
  ['PATCH plans/basic', { length: '2027-01-01' }, '400 length: "2027-01-01" is not a length'],
  ['PUT plans/basic', undefined, '400 the body is empty'],
  ['PATCH plans/basic', { length: '1d', expires_at: '2d' }, 'but not both'],
  ['PATCH accounts/clerk', { name: 'boss', day: '1g' }, 'to change it, use rename'],
  ['POST accounts/clerk/renew?form=now', undefined, 'did you mean from?'],
  ['PUT tokens/admin', { role: 'read' }, 'is the one in admin_token_file'],
  ['PUT tokens/x', { role: 'root' }, '400 role: unknown value "root"'],
  ['GET accounts?sort=size', undefined, '400 sort: unknown value "size"'],
  ['GET accounts?plan=basci', undefined, 'did you mean "basic"?'],
])('%s with %j is refused, and changes nothing', async (request, body, error) => {
  const before = await everything();
  const [method, route] = request.split(' ');
  await expect(send(method, route, body)).rejects.toThrow(error);
  expect(await everything()).toEqual(before);
});

test('the ordinary sale, by commands', async () => {
  const { master } = shared;
  const sold = await master.cli(
    'account',
    'add',
    'a/b ü',
    '--total',
    '100 GB',
    '--expires-at',
    '30d',
    '--generate-password',
  );
  expect(sold).toMatchObject({ status: 0, stderr: '' });
  expect(sold.stdout).toMatch(
    /^a\/b ü: active\n {2}total: +0 B of 100 GiB used\n {2}expires: +2026-07-10T/,
  );
  const [, password] = /shown only now: (\w{20})\n$/.exec(sold.stdout)!;
  const [, secret] = /link: +http\S+-(\S{24})\n/.exec(sold.stdout)!;

  expect((await master.cli('account', 'topup', 'a/b ü', '20g', '--id', 'paid')).stdout).toContain(
    'of 120 GiB',
  );
  expect((await master.cli('undo', 'paid')).stdout).toMatch(
    /for the account a\/b ü\.\n {2}total: 0 B of 100 GiB used\n$/,
  );
  const set = await master.cli(
    'account',
    'set',
    'a/b ü',
    '--unset',
    'total,password',
    '--day',
    '5',
    '--new-link',
  );
  expect(set.stdout).toMatch(/^a\/b ü: active\n {2}day: +0 B of 5 B used.*password: +none/s);
  expect(set.stdout).not.toContain(secret);
  expect(set.stderr).toBe('warning: The day limit is only 5 B. Check its unit.\n');

  const { stdout: audit } = await master.cli('audit', '--account', 'a/b ü');
  expect(
    audit
      .trim()
      .split('\n')
      .slice(1)
      .map((line) => line.split(/ {2,}/)[3]),
  ).toEqual([
    'set: total unset, day 5 B, password unset, link replaced',
    'undo of paid',
    'total +20 GiB (undone)',
    'add: total 100 GiB, expires_at 30d, password set',
  ]);
  for (const text of [JSON.stringify(await send('GET', 'audit')), master.child.output]) {
    expect(text).not.toMatch(RegExp(`${password}|${secret}|scrypt`));
  }
});

test('a plan gives what the account does not set, and its changes reach the account', async () => {
  await send('PUT', 'plans/flex', {
    month: '10g',
    day: '1g',
    reset_day: 5,
    zone: 2,
    length: '30d',
  });
  const { account } = await send('PUT', 'accounts/flo', {
    plan: 'flex',
    day: 'unlimited',
    zone: 0,
  });
  expect(account).toMatchObject({
    month: null,
    effective: { month: 10 * GIB, day: null, zone: null },
  });
  expect(account.usage.month.resets_at).toBe('2026-07-04T22:00:00Z');

  await send('PATCH', 'plans/flex', { month: '20g', cycle_days: 7, length: '90d' });
  const changed = (await send('PATCH', 'accounts/flo', { day: null })).account;
  expect(changed.effective).toMatchObject({
    month: 20 * GIB,
    day: GIB,
    reset_day: null,
    cycle_days: 7,
  });
  expect(changed.expires_at).toBe(account.expires_at);
  const renewed = (await send('POST', 'accounts/flo/renew', {})).account;
  expect(daysBetween(account.expires_at, renewed.expires_at)).toBe(90);

  expect((await send('PUT', 'plans/flex', { day: '2g' })).plan).toMatchObject({
    month: null,
    zone: null,
    accounts: 1,
  });
  await send('PATCH', 'accounts/flo', { plan: null });
  await send('DELETE', 'plans/flex');
  expect((await send('PATCH', 'plans/flex', { month: '1g' })).plan).toMatchObject({
    day: null,
    accounts: 0,
  });
});

test('an early renewal waits for the end, and follows a term that is put before it', async () => {
  const first = (await send('PUT', 'accounts/rene', { plan: 'basic', expires_at: '2026-06-30' }))
    .account;
  expect(first.expires_at).toBe('2026-06-30T22:00:00Z');
  expect((await send('POST', 'accounts/rene/renew', {})).account).toMatchObject({
    starts_at: first.starts_at,
    next_term: { starts_at: first.expires_at, expires_at: '2026-07-30T22:00:00Z' },
  });
  await expect(send('PATCH', 'accounts/rene', { expires_at: '2026-06-20' })).rejects.toThrow(
    '409 expires_at: a renewal starts at',
  );
  const { account } = await send('POST', 'accounts/rene/renew', { from: 'now', expires_at: '10d' });
  expect(
    [account.next_term.starts_at, account.expires_at].map((end) =>
      daysBetween(account.starts_at, end),
    ),
  ).toEqual([10, 40]);
});

test('a renewal that waits can be cancelled or started early, and days of grace do not shorten it', async () => {
  const renew = async (body = {}) => (await send('POST', 'accounts/gail/renew', body)).account;
  await send('PUT', 'accounts/gail', { total: '1g', expires_at: '30d' });
  const { expires_at: end } = (await send('PATCH', 'accounts/gail', { expires_at: '3d' })).account;
  await expect(renew({ waiting: 'start' })).rejects.toThrow('409 waiting: no renewal');
  await renew();
  expect(daysBetween(end, (await renew()).expires_at)).toBe(60);
  expect(daysBetween(end, (await renew({ waiting: 'cancel' })).expires_at)).toBe(30);

  await send('POST', 'accounts/gail/topup', { bytes: '1g' });
  const started = await renew({ waiting: 'start' });
  expect(started).toMatchObject({ next_term: null, usage: { total: { limit: GIB } } });
  expect(daysBetween(started.starts_at, started.expires_at)).toBe(30);
  await send('PUT', 'plans/yearly', { length: '365d' });
  await send('PATCH', 'accounts/gail', { plan: 'yearly' });
  expect(daysBetween(started.expires_at, (await renew()).expires_at)).toBe(365);
});

test('fields count under the names of the answers, in the body and in the query', async () => {
  await shared.master.cli('plan', 'set', 'weekly', '--expires-at', '7d', '--day', '1g');
  await send('PUT', 'accounts/pia', { name: 'pia', plan: 'weekly', day: '2g' });
  await shared.master.cli('account', 'set', 'pia', '--day', 'null', '--uids', 'p1', '--uids', 'p2');
  await send('POST', 'accounts/pia/renew?id=p-renew');
  const { repeated, account } = await send('POST', 'accounts/pia/renew?id=p-renew', {});
  expect(repeated).toBe(true);
  expect(daysBetween(account.starts_at, account.expires_at)).toBe(14);
  expect(account).toMatchObject({ uids: ['p1', 'p2'], usage: { day: { limit: GIB } } });
  for (const sort of ['-expires', 'created', 'last_seen']) {
    const { items } = await send('GET', `accounts?sort=${sort}`);
    expect((await send('GET', `accounts?sort=${sort}_at`)).items).toEqual(items);
  }
  const { entry } = await send('DELETE', 'accounts/pia', { erase: true, id: 'p-erase' });
  expect(entry).toMatchObject({ id: 'p-erase', action: 'account.erase' });
});

test('a renewal keeps the later months of a term, and tells of bytes that it drops', async () => {
  const renewed = async (name: string, fields: object) => {
    await send('PUT', `accounts/${name}`, fields);
    return send('POST', `accounts/${name}/renew`);
  };
  const year = await renewed('year', { month: 0, expires_at: '365d' });
  expect(daysBetween(year.account.starts_at, year.account.expires_at)).toBe(730);
  expect((await renewed('short', { month: 0, expires_at: '30d' })).account.next_term).toBeNull();
  expect((await renewed('early', { total: '5g', expires_at: '30d' })).warnings).toEqual([]);
  expect((await renewed('endless', { total: '5g' })).warnings).toEqual([
    expect.stringContaining('unused 5 GiB is not carried over'),
  ]);
});

test('racing and late retries count once, and a removed account does not come back', async () => {
  const thrice = async (method: string, route: string, body?: object) => {
    const answers = await Promise.all([0, 1, 2].map(() => send(method, route, body)));
    expect(answers.filter(({ repeated }) => !repeated)).toHaveLength(1);
    return answers;
  };
  const order = { plan: 'basic', generate_password: true, id: 'r-add' };
  expect(
    (await thrice('PUT', 'accounts/ret', order)).filter(({ password }) => password),
  ).toHaveLength(1);
  await thrice('POST', 'accounts/ret/topup', { bytes: '1g', id: 'r-topup' });
  expect((await send('GET', 'accounts/ret')).usage.total.limit).toBe(101 * GIB);
  await thrice('POST', 'accounts/ret/renew', { from: 'now', id: 'r-renew' });
  await thrice('POST', 'accounts/ret/rename', { name: 'ret2', id: 'r-rename' });
  expect(await send('POST', 'accounts/ret/topup', { bytes: '1g', id: 'r-topup' })).toMatchObject({
    repeated: true,
    account: { name: 'ret2', usage: { total: { limit: 100 * GIB } } },
  });
  await expect(
    send('POST', 'accounts/clerk/topup', { bytes: '1g', id: 'r-topup' }),
  ).rejects.toThrow('409');
  await expect(send('PUT', 'accounts/ret', { ...order, day: 1 })).rejects.toThrow(
    'needs an id of its own',
  );
  const audit = await allPages<{ id: string; account: string }>(
    shared.master,
    'audit?account=ret2&limit=1',
  );
  expect(audit.map(({ id, account }) => `${id} ${account}`)).toEqual(
    ['r-rename', 'r-renew', 'r-topup', 'r-add'].map((id) => `${id} ret2`),
  );

  await thrice('DELETE', 'accounts/ret2?erase=1&id=r-erase');
  await expect(send('PUT', 'accounts/ret', order)).rejects.toThrow('409');
  expect((await send('GET', 'accounts?q=ret')).items).toEqual([]);
});

test('of racing requests for one UID, or for a loop of pools, one wins', async () => {
  const won = async (requests: Promise<unknown>[]) =>
    (await Promise.allSettled(requests)).filter(({ status }) => status === 'fulfilled').length;
  expect(
    await won(
      ['u1', 'u2', 'u3'].map((name) =>
        send('PUT', `accounts/${name}`, { uids: ['wanted'], password: name }),
      ),
    ),
  ).toBe(1);
  await Promise.all(['p1', 'p2'].map((name) => send('PUT', `accounts/${name}`, {})));
  expect(
    await won([
      send('PATCH', 'accounts/p1', { pool: 'p2' }),
      send('PATCH', 'accounts/p2', { pool: 'p1' }),
    ]),
  ).toBe(1);
});

test('a token does what its role allows, is named in the audit, and ends when it is removed', async () => {
  const { master } = shared;
  const file = join(shared.fleet.dir, 'desk.token');
  const desk = (await master.cli('token', 'add', 'desk', '--role', 'support')).stdout.trim();
  writeFileSync(file, desk);
  const { token: viewer } = await send('PUT', 'tokens/viewer', { role: 'read' });
  expect(await send('GET', 'whoami', undefined, viewer)).toEqual({ name: 'viewer', role: 'read' });

  const { link } = await send('GET', 'accounts/clerk', undefined, desk);
  expect((await fetch(link)).status).toBe(200);
  for (const route of [
    'accounts/clerk',
    'accounts',
    'user?uid=clerk',
    'explain?uid=clerk&dst=a.example',
  ]) {
    expect(JSON.stringify(await send('GET', route, undefined, viewer))).not.toContain(
      link.slice(-24),
    );
  }

  const suspended = await weir([
    'account',
    'suspend',
    'clerk',
    '--reason',
    'unpaid',
    '--url',
    master.url,
    '--token-file',
    file,
  ]);
  expect(suspended.stdout).toContain('clerk: suspended');
  for (const more of [
    { total: '1t' },
    { new_link: true },
    { generate_password: true },
    { note: null },
  ]) {
    await expect(
      send('PATCH', 'accounts/clerk', { suspended: false, ...more }, desk),
    ).rejects.toThrow('403');
  }
  await send('POST', 'reset', { unit: '*', id: 'a-reset' });
  await expect(send('POST', 'undo', { id: 'a-reset' }, desk)).rejects.toThrow(
    '403 undoing a reset needs the role admin',
  );
  await send('POST', 'topup', { unit: '*', bytes: 1, actor: 'admin' }, desk);
  expect((await send('GET', 'audit?limit=3')).items).toMatchObject([
    { type: 'topup', token: 'desk' },
    { type: 'reset', token: 'admin' },
    { action: 'account.suspend', account: 'clerk', token: 'desk', note: 'unpaid' },
  ]);

  await send('DELETE', 'tokens/desk');
  await send('PUT', 'tokens/desk', { role: 'admin' });
  await expect(send('GET', 'whoami', undefined, desk)).rejects.toThrow('401');
});

test('the verdict finds the account of an address, and knows that one is required', async () => {
  expect(await send('GET', 'user?uid=10.1.2.3')).toMatchObject({
    state: 'ok',
    account: { name: 'firm' },
  });
  expect(await send('GET', 'user?uid=10.2.2.3')).toMatchObject({
    state: 'blocked',
    account: null,
    causes: [{ kind: 'account' }],
  });
  expect((await send('GET', 'user?uid=lapsed')).reasons).toEqual([
    'The account lapsed expired at 2026-01-01T23:00:00Z. Requests get 403 until it is renewed.',
  ]);
});
