import { readFile } from 'node:fs/promises';
import { expect, onTestFinished, test, vi } from 'vitest';
import { GIB, MIB } from '../../../shared/bytes.js';
import { dialer } from '../../../shared/link/dial.js';
import { toAgent } from '../../../shared/wire/agent.js';
import { sharedCluster } from '../../support/cluster.js';
import { startEdge } from '../../support/edge.js';
import { freePort } from '../../support/ports.js';
import { describeWith } from '../../support/programs.js';
import { sharedBrowser, shows } from './browser.js';

vi.setConfig({ testTimeout: 120_000 });

describeWith(['chromium'], 'accounts in the dashboard', () => {
  const open = sharedBrowser();
  const live = sharedCluster(async (fleet, sitePort) => {
    const config = `portal_address 127.0.0.1 portal_port ${await freePort()}`;
    const master = await fleet.master({ rules: '* * CHECK 0 1h 1g - -', config });
    return { master, edge: await startEdge(fleet, master, sitePort, { name: 'edge-1' }) };
  });

  const put = (path: string, fields: object = {}) => live.master.send('PUT', path, fields);
  const account = (name: string) => live.master.send('GET', `accounts/${name}`);
  const statusOf = (uid: string) =>
    expect.poll(async () => (await live.edge.get(uid, 1)).status, { timeout: 30_000 });

  async function visit(name: string, query = {}, options: Parameters<typeof open>[1] = {}) {
    const page = await open(live.master, options);
    await page.visit(name, query);
    const inDialog = (name: string) => page.dialog.getByRole('button', { name, exact: true });
    return Object.assign(page, {
      fill: (label: string, text: string) =>
        page.dialog.getByRole('textbox', { name: label, exact: true }).fill(text),
      inDialog,
      async confirm(name: string) {
        await inDialog(name).click();
        await page.dialog.waitFor({ state: 'detached' });
      },
      lists: (names: string[]) =>
        expect
          .poll(() => page.locator('td:first-child a').allInnerTexts(), { timeout: 30_000 })
          .toEqual(names),
    });
  }

  test('sells an account on a new plan, and then tops it up, suspends and renews it', async () => {
    const page = await visit('plans');
    await page.button('Add a plan').click();
    await page.fill('Name', 'small');
    await page.fill('Total for the term', '2 MB');
    await page.fill('Length of a term', '30d');
    await page.confirm('Add the plan');
    await shows(page.main, 'small 2 MiB in total 30 days');

    await page.visit('accounts');
    await page.button('Add an account').click();
    await page.fill('Name', 'ann');
    await page.dialog.getByLabel('Plan').selectOption('small');
    await page.fill('Each month', 'lots');
    await page.inDialog('Add the account').click();
    await shows(page.dialog, /Each month: "lots" is not a size/);
    await page.fill('Each month', '');
    await page.inDialog('Add the account').click();
    await shows(page.dialog, /The login of ann .* Password \w{12,} .*not shown again/);
    const { link } = await account('ann');
    await shows(page.dialog, link);
    await page.confirm('Done');

    expect((await live.edge.get('ann', 3 * MIB)).bytes).toBe(2 * MIB);
    await shows(page.main, /^Account ann Spent .* 2 MiB of 2 MiB/);
    await page.button('Top up').click();
    await page.fill('Amount', '5m');
    await page.confirm('Add 5 MiB');
    await shows(page.panel('Limits'), /2 MiB of 7 MiB .* includes 5 MiB of top-ups/);
    await shows(page.panel('Usage by agent'), 'edge-1 2 MiB 0 B 2 MiB');
    await shows(page.panel('History'), 'Download 2 MiB');
    await statusOf('ann').toBe(200);

    await page.button('Suspend').click();
    await page.fill('Note for the record (optional)', 'chargeback');
    await page.confirm('Suspend');
    await statusOf('ann').toBe(403);
    await page.button('Resume').click();
    await page.confirm('Resume');
    await page.button('Renew').click();
    await page.getByRole('radio', { name: 'Now' }).check();
    await page.confirm('Renew');
    await shows(page.panel('Limits'), '0 B of 2 MiB');
    await shows(page.panel('Changes'), /Renewed .* Resumed .* Suspended .* chargeback .* Added 5/);

    await page.visit('plans');
    await page.button('Add a plan').click();
    await page.fill('Name', 'small');
    await shows(page.dialog, 'There is a plan of this name already');
    await page.confirm('Cancel');
    await page.button('Remove').click();
    await shows(page.dialog, 'This plan is in use');
  });

  test('takes back a renewal that waits, and starts another early', async () => {
    const { expires_at: end } = (await put('accounts/wade', { expires_at: '30d' })).account;
    const renew = () => live.master.send('POST', 'accounts/wade/renew', { expires_at: '5d' });
    await renew();
    const page = await visit('account', { name: 'wade' });
    await page.button('Cancel the renewal').click();
    await page.confirm('Take it back');
    expect(await account('wade')).toMatchObject({ next_term: null, expires_at: end });

    await renew();
    await page.button('Start the renewal').click();
    await page.confirm('Start it now');
    expect(await account('wade')).toMatchObject({ next_term: null, length: '5d' });
    await page.button('Start the renewal').waitFor({ state: 'detached' });
    await live.master.send('DELETE', 'accounts/wade?erase=1');
  });

  test('edits only the fields that were touched, and renames and removes', async () => {
    await put('accounts/bob', { total: GIB + 1, day: '1g', expires_at: '30d', password: 'old' });
    const before = await account('bob');
    const page = await visit('account', { name: 'bob' });
    await page.button('Edit').click();
    await live.master.send('PATCH', 'accounts/bob', { note: 'from elsewhere' });
    await page.fill('Each day', '');
    await page.fill('Other UIDs, one on a line', 'bob phone\n10.9.0.0/16');
    await page.confirm('Save');
    expect(await account('bob')).toMatchObject({
      ...{ total: GIB + 1, expires_at: before.expires_at, has_password: true },
      ...{ day: null, uids: ['bob phone', '10.9.0.0/16'], note: 'from elsewhere' },
    });

    await page.button('Replace').click();
    await page.confirm('Replace the link');
    expect((await fetch(before.link)).status).toBe(404);
    await page.button('Rename').click();
    await page.fill('New name', 'b/o?b');
    await page.confirm('Rename');
    await shows(page.main, /^Account b\/o\?b Active/);
    await page.button('Remove').click();
    await page.confirm('Remove');
    await shows(page.main, /^Accounts .*Removed the account/);
    await expect(account('b%2Fo%3Fb')).rejects.toThrow('404');
  });

  test('imports after a dry run, then searches, sorts, filters, pages and exports', async () => {
    const names = Array.from({ length: 60 }, (_, i) => `row-${`${i}`.padStart(2, '0')}`);
    const rows = names.map((name, i) => `${name};1.5 GB;01/02/2099;${i === 7 ? 'yes' : 'no'}`);
    const page = await visit('accounts', { q: 'row-' });
    const choose = async (lines: string[]) => {
      const buffer = Buffer.from(['Name;Total;Expires_at;Suspended', ...lines].join('\r\n'));
      const file = { name: 'customers.csv', mimeType: 'text/csv', buffer };
      await page.locator('input[type=file]').setInputFiles(file);
      await page.inDialog('Day first: 31/01/2027').click();
    };
    await page.button('Import').click();
    await choose([...rows, 'bad;much;;']);
    await shows(page.dialog, /1 error. Nothing was imported.* 62 total .*much/);
    await choose(rows);
    await shows(page.dialog, 'Nothing has changed yet. 60 new');
    await expect(account('row-00')).rejects.toThrow('404');

    let release!: () => void;
    const held = new Promise<void>((resolve) => (release = resolve));
    const loseAnswer = async (route) => {
      await held;
      await route.fetch();
      await route.abort();
    };
    await page.route('**/api/import*', loseAnswer, { times: 1 });
    await page.inDialog('Import 60 rows').click();
    await page.getByRole('progressbar').waitFor();
    release();
    await page.inDialog('Try again').click();
    await shows(page.dialog, 'The file was imported once');
    await page.confirm('Close');
    expect((await account('row-00')).expires_at).toMatch(/^2099-02-0[12]/);

    await page.lists(names.slice(0, 50));
    await page.button('Next').click();
    await page.lists(names.slice(50));
    await page.getByLabel('Sort by').selectOption('Name, Z to A');
    await page.lists(names.toReversed().slice(0, 50));
    await page.getByRole('textbox', { name: 'Find' }).fill('row-0');
    await page.lists(names.slice(0, 10).toReversed());
    await page.getByLabel('State').selectOption('Suspended');
    await page.reload();
    await page.lists(['row-07']);

    const saved = page.waitForEvent('download');
    await page.getByRole('link', { name: 'Export all' }).click();
    expect((await readFile(await (await saved).path(), 'utf8')).match(/^row-/gm)).toHaveLength(60);
  });

  test("leads from the search and from a user's page to the account", async () => {
    await put('accounts/firm', { month: '1t' });
    await put('accounts/carl', { uids: ['laptop-7'], pool: 'firm', suspended: true });
    const page = await visit('user', { uid: 'laptop-7' });
    await shows(page.panel('Verdict'), /^Blocked .*suspended/);
    await page.getByRole('link', { name: 'Open the account' }).click();
    await shows(
      page.main,
      /^Account carl Suspended .* Limits of its pool, firm Month 0 B of 1 TiB/,
    );
    await page.keyboard.type('/lapt');
    await shows(page.panel('Accounts'), 'carl Suspended');
    await page.getByRole('searchbox').fill('firm');
    await page.keyboard.press('Enter');
    await shows(page.panel('Accounts in this pool'), 'carl Suspended');

    await live.master.send('PATCH', 'accounts/firm', { month: 0 });
    await live.master.send('PATCH', 'accounts/carl', { suspended: false });
    await page.getByRole('link', { name: 'carl' }).click();
    await shows(page.main, /^Account carl Spent Its pool is spent/);
  });

  test.each([
    ['read', []],
    ['support', ['Copy', 'Renew', 'Resume', 'Suspend', 'Top up', 'Undo']],
  ])('shows a %s token only the buttons that it may use', async (role, allowed) => {
    const name = `${role}-customer`;
    await put(`plans/${name}`);
    await put(`accounts/${name}`, { total: '1m' });
    await put(`accounts/${name}-2`, { suspended: true });
    await live.master.api(`accounts/${name}/topup`, { bytes: 1 });
    await live.master.api('reset', { unit: '*', uid: name });
    await live.edge.use(name, 2 * GIB);
    const { token } = await put(`tokens/${role}`, { role });
    const page = await visit('', {}, { token });
    const seen = new Set<string>();
    for (const [where, query, text] of [
      ['accounts', { q: name }, `${name}-2`],
      ['account', { name }, 'Added 1 B'],
      ['plans', {}, name],
      ['search', { q: name }, `${name}-2`],
      ['user', { uid: name }, /Blocked.*Reset, forgiving/],
      ['site', { unit: '*' }, /All users together.*Reset, forgiving/],
      ['changes', {}, 'Reset, forgiving'],
      ['rules', {}, 'line 1'],
    ] as const) {
      await page.visit(where, query);
      await shows(page.main, text);
      for (const label of await page.main.getByRole('button').allInnerTexts()) seen.add(label);
    }
    // Checking a request only reads.
    expect([...seen].sort()).toEqual(['Check', ...allowed]);
    await page.visit('changes');
    await shows(page.main, 'Reset, forgiving');
    expect(await page.getByRole('row', { name: 'Reset,' }).getByRole('button').count()).toBe(0);
  });

  test('warns of an agent that is too old for accounts', async () => {
    await put('accounts/dora');
    dialer({
      endpoint: { host: '127.0.0.1', port: live.master.port },
      caller: { role: 'agent', name: 'old', run: 'run' },
      schema: toAgent,
    })(
      (channel) => {
        onTestFinished(() => channel.send({ type: 'leave' }));
        channel.send({ type: 'hello', listed: false, lost: null, digest: null });
        return { message() {}, closed() {} };
      },
      (reason) => expect.fail(reason),
    );
    const page = await visit('cluster');
    await shows(page.getByRole('alert'), 'old has a warning. It is too old to apply accounts');
    await shows(page.panel('Agents'), /old linked 127.0.0.1 0.2.0 .* Upgrade it/);
  });

  test('shows markup as text, with no sideways scroll on a phone or a tablet', async () => {
    const name = '<img src=x onerror=alert(1)>#?%2F'.padEnd(255, 'W');
    const plan = name.slice(0, 64);
    await put(`plans/${encodeURIComponent(plan)}`, { total: '1g', length: '30d', note: name });
    await put(`accounts/${encodeURIComponent(name)}`, { plan, note: name });
    const page = await visit('');
    const fits = async () => {
      await shows(page.main, plan);
      expect(await page.main.locator('img').count()).toBe(0);
      for (const width of [320, 700, 1100]) {
        await page.setViewportSize({ width, height: 640 });
        const overflowing = () =>
          page
            .locator('html, dialog, .panel')
            .evaluateAll((all) => all.filter((e) => e.scrollWidth > e.clientWidth).length);
        await expect.poll(overflowing, { message: `${page.url()} at ${width}` }).toBe(0);
      }
    };
    for (const [where, query] of [
      ['accounts', { q: '<img' }],
      ['plans', {}],
      ['changes', {}],
      ['user', { uid: name }],
      ['account', { name }],
    ] as const) {
      await page.visit(where, query);
      await fits();
    }
    await page.button('Edit').click();
    await fits();
  });
});
