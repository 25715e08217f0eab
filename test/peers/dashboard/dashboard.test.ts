import Database from 'better-sqlite3';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import type { AuditEntry, Page } from '../../../master/admin/answers.js';
import { ledgerPath } from '../../../master/storage/schema.js';
import { GIB, MIB } from '../../../shared/bytes.js';
import { cluster, sharedCluster } from '../../support/cluster.js';
import { startEdge } from '../../support/edge.js';
import { describeWith } from '../../support/programs.js';
import { soleMaster, startServers } from '../../support/servers.js';
import { WARNING, warningAgent } from '../../support/warning-agent.js';
import { sharedBrowser, shows } from './browser.js';

vi.setConfig({ testTimeout: 120_000 });

const RULES = [
  '* * CHECK 0 1h 1m - -',
  '* big.example CHECK 0 1h 500g - -',
  '* shared.example HOSTING 0 4m - -',
  '* trial.example CHECK 0 1h 1m - - shadow=on',
  '* closed.example DENY',
  '* race.example CHECK 0 1h 1g - -',
  'banned * DENY',
  ...Array.from({ length: 100 }, (_, i) => `filler-${i} * ALLOW 0`),
].join('\n');

describeWith(['chromium'], 'the dashboard', () => {
  const open = sharedBrowser();

  describe('of a working fleet', () => {
    const live = sharedCluster(async (fleet, sitePort) => {
      const master = await fleet.master({ rules: RULES, config: 'timezone Asia/Kathmandu' });
      return { master, edge: await startEdge(fleet, master, sitePort, { name: 'edge-1' }) };
    });

    async function block(uid: string) {
      await live.edge.get(uid, 2 * MIB);
      expect(await live.master.usedOnce(MIB, uid)).toBe(MIB);
      expect((await live.edge.get(uid, 1)).status).toBe(429);
    }

    async function openUser(uid: string) {
      const page = await open(live.master);
      await page.visit('user', { uid });
      return Object.assign(page, { verdict: page.panel('Verdict').first() });
    }

    const statusOf = (uid: string) =>
      expect.poll(async () => (await live.edge.get(uid, 1)).status, { timeout: 30_000 });
    const changesOf = async (uid: string) =>
      (await live.master.api<Page<AuditEntry>>(`audit?uid=${uid}`)).items;

    test('finds a blocked user, says why, and a top-up makes their download work', async () => {
      await block('ann@example.com');
      const page = await open(live.master);
      await shows(page.panel('Heaviest users'), /ann@example.com .* Month spent 1 MiB of 1 MiB/);
      await page.getByRole('searchbox').fill('ann@');
      await page.panel('Users').getByRole('link', { name: 'ann@example.com' }).click();
      const verdict = page.panel('Verdict');
      await shows(verdict, /^Blocked The month limit .* is spent: 1 MiB of 1 MiB/);
      await shows(verdict, /refused until 1 \w+(,| at) 00:00/);
      await shows(page.main, 'line 1 * * CHECK 0 1h 1m - -');

      await verdict.getByRole('button', { name: 'Top up' }).click();
      await page.getByLabel('Amount').fill('1,5g');
      await shows(page.dialog, 'Write a size above 0');
      await page.getByLabel('Amount').fill('5 MiB');
      await page.getByLabel('Note').fill('ticket 12');
      await page.button('Add 5 MiB').click();
      await shows(verdict, 'Not blocked');
      await shows(page.panel('Top-ups and resets'), /Added 5 MiB to the month .* ticket 12/);

      await statusOf('ann@example.com').toBe(200);
      const download = await live.edge.get('ann@example.com', 3 * MIB);
      expect(download).toMatchObject({ status: 200, bytes: 3 * MIB, complete: true });
      await shows(page.main, '4 MiB of 6 MiB');
    });

    test('does the same by keyboard alone', async () => {
      await block('keys');
      const page = await open(live.master);
      await shows(page.main, 'Overview');
      await page.keyboard.type('/keys\n');
      await shows(page.panel('Verdict'), /^Blocked/);
      await page.keyboard.press('Tab');
      await page.keyboard.press('Enter');
      await shows(page.dialog, 'Top up keys');
      await page.keyboard.press('Escape');
      await shows(page.focused, /^Top up$/);
      await page.keyboard.press('Enter');
      await shows(page.dialog, 'Top up keys');
      await page.keyboard.type('2m\n');
      await shows(page.panel('Verdict'), 'Not blocked');
      // The button has gone with the cause that it stood beside.
      await shows(page.focused, /^keys$/);
      expect(await changesOf('keys')).toMatchObject([{ bytes: 2 * MIB }]);

      await page.keyboard.type('/key');
      await shows(page.panel('Users'), 'keys');
      await page.keyboard.press('ArrowDown');
      await page.keyboard.press('Enter');
      await shows(page.panel('Verdict'), 'Not blocked');
    });

    test('keeps the focus on a row that a refresh moves', async () => {
      const use = (uid: string, bytes: number) =>
        live.edge.use(uid, bytes, { dst: 'race.example' });
      await Promise.all([use('hare', 3 * MIB), use('fox', 2 * MIB), use('tortoise', MIB)]);
      const page = await open(live.master);
      await page.visit('site', { unit: 'race.example' });
      const list = page.panel('Heaviest users');
      await shows(list, /hare.*fox.*tortoise/);
      await list.getByRole('link', { name: 'tortoise' }).focus();
      await use('tortoise', 9 * MIB);
      await shows(list, /tortoise.*hare.*fox/);
      expect(await page.focused.allInnerTexts()).toEqual(['tortoise']);
    });

    test('counts a top-up once when its answer is lost and it is tried again', async () => {
      await block('unlucky');
      const page = await openUser('unlucky');
      await page.route(
        '**/api/topup',
        async (route) => {
          await live.master.api('topup', route.request().postDataJSON());
          await route.abort();
        },
        { times: 1 },
      );
      await page.verdict.getByRole('button', { name: 'Top up' }).click();
      await page.button('Add 1 MiB').click();
      await shows(page.dialog, 'It may have been done');
      expect(await page.getByLabel('Amount').isDisabled()).toBe(true);
      await page.button('Try again').click();
      await shows(page.main, 'It was counted once');
      expect(await changesOf('unlucky')).toMatchObject([{ bytes: MIB }]);
    });

    test('resets only once that is confirmed, and keeps the history', async () => {
      await block('forgiven');
      const page = await openUser('forgiven');
      const reset = page.verdict.getByRole('button', { name: 'Reset' });
      await reset.click();
      await shows(page.dialog, 'forgives the 1 MiB');
      await page.keyboard.press('Enter');
      await page.dialog.waitFor({ state: 'detached' });
      expect(await changesOf('forgiven')).toEqual([]);
      await reset.click();
      await page.button('Reset to zero').click();
      await shows(page.verdict, 'Not blocked');
      for (const span of ['24 hours', '12 months', '30 days']) {
        await page.getByRole('radio', { name: span }).check();
        await shows(page.panel('History'), `Download 1 MiB Upload 0 B in the last ${span}`);
      }
      await statusOf('forgiven').toBe(200);
    });

    test("mends a site's total from the page of a user whom it blocks", async () => {
      await live.edge.use('glutton', 4 * MIB, { dst: 'shared.example' });
      const page = await openUser('newcomer');
      await shows(page.verdict, 'Nothing is counted for this UID');
      const check = page.panel('Check a request');
      await check.getByLabel('Site').fill('https://shared.example');
      await page.button('Check').click();
      await shows(check, /Blocked The month limit that all users share in shared.example.*line 3/);
      await check.getByRole('button', { name: 'Top up' }).click();
      await page.button('Add 1 MiB').click();
      await shows(check, 'Not blocked');
      expect((await live.master.counter(null, 'shared.example'))?.month.limit).toBe(5 * MIB);
    });

    test('names the line that denies, and pages through the rules', async () => {
      const page = await openUser('banned');
      await shows(page.verdict, 'Denied by a rule Line 7 denies access: banned * DENY');
      await page.visit('rules');
      await page.getByLabel('Site', { exact: true }).fill('closed.example');
      await page.button('Check').click();
      await shows(page.panel('Verdict'), 'Line 5 denies access');
      await page.button('Next').click();
      await shows(page.panel('107 rules in force'), /line 101 .* line 107 filler-99 .* Page 2/);
      await page.visit('site', { unit: 'closed.example' });
      await shows(page.panel('Usage'), /No traffic this month.*line 5.*closed.example DENY/);
    });

    test('shows live traffic, and what a shadow rule would have refused', async () => {
      const page = await open(live.master);
      await live.edge.use('trier', 3 * MIB, { dst: 'trial.example' });
      const traffic = page.panel('Live traffic');
      const flowing = async () => {
        await live.edge.use('streamer', 100 * MIB, { dst: 'big.example' });
        return traffic.innerText();
      };
      await expect
        .poll(flowing, { timeout: 30_000, interval: 500 })
        .toMatch(/Download [\d.]+ MiB\/s/);
      await page.visit('shadow');
      await shows(page.main, 'trier trial.example 1 MiB a month 3 MiB 2 MiB');

      await page.visit('user', { uid: 'trier' });
      await shows(page.panel('Verdict'), /No limit is spent.*month shadow limit .* is reached/);
      expect((await page.main.innerText()).match(/spent/gi)).toHaveLength(1);
      const { stdout } = await live.master.cli('why', 'trier');
      expect(stdout).toMatch(/not blocked\n +The month shadow limit .* is reached/);
      expect(stdout).not.toContain('spent');
    });

    test('shows a UID full of markup as text, on a phone, without sideways scroll', async () => {
      const markup = `<img src=x onerror=alert(1)></a><script>alert("&amp;")</script>#?%2F'`;
      const uid = markup.padEnd(255, 'W');
      await live.edge.use(uid, 600 * GIB, { dst: 'big.example' });
      await live.master.api('topup', { uid, unit: 'big.example', bytes: 1, note: uid });
      const phone = { viewport: { width: 320, height: 640 }, hasTouch: true };
      const page = await open(live.master, phone);
      const showsSafely = async (text: string) => {
        await shows(page.main, text);
        await page.locator('.loading').first().waitFor({ state: 'detached' });
        expect(await page.main.locator('img, script').count()).toBe(0);
        const overflowing = await page.evaluate(() =>
          [...document.querySelectorAll('html, dialog')].filter(
            (e) => e.scrollWidth > e.clientWidth,
          ),
        );
        expect(overflowing).toEqual([]);
      };
      await showsSafely(uid);
      await page.getByRole('link', { name: uid }).tap();
      await showsSafely('600 GiB of 500 GiB');
      expect(await page.title()).toBe(`${uid} · Weir`);
      await page.panel('Verdict').getByRole('button', { name: 'Top up' }).tap();
      await showsSafely(`Top up ${uid}`);
      for (const [name, query, text] of [
        ['search', { q: '<img' }, uid],
        ['site', { unit: 'big.example' }, uid],
        ['changes', {}, uid],
        ['shadow', {}, 'would have refused'],
        ['rules', {}, 'line 100'],
        ['cluster', {}, 'edge-1'],
      ] as const) {
        await page.visit(name, query);
        await showsSafely(text);
      }
    });

    test('gives a long UID no more of a table than a short line', async () => {
      const uid = 'long-'.repeat(51);
      await live.master.api('topup', { uid, unit: '*', bytes: 1 });
      const page = await open(live.master, { viewport: { width: 1280, height: 800 } });
      await page.visit('changes');
      const cell = (await page.getByRole('cell', { name: uid }).boundingBox())!;
      expect(cell.width).toBeLessThan(350);
      const link = page.getByRole('link', { name: uid });
      expect((await link.boundingBox())!.height).toBeLessThan(30);
      expect(await link.getAttribute('title')).toBe(uid);
    });

    test('follows the system between light and dark', async () => {
      const page = await open(live.master, { colorScheme: 'light' });
      const redOfBackground = () =>
        page.evaluate(() => Number(/\d+/.exec(getComputedStyle(document.body).backgroundColor)));
      expect(await redOfBackground()).toBeGreaterThan(200);
      await page.emulateMedia({ colorScheme: 'dark' });
      expect(await redOfBackground()).toBeLessThan(50);
    });

    test("keeps a link's token for the tab, out of the address, until sign-out", async () => {
      const page = await open(live.master);
      await shows(page.main, 'Overview');
      expect(page.url()).toBe(`${live.master.url}/#/`);
      await page.reload();
      await page.button('Sign out').click();
      await page.reload();
      await shows(page.main, 'Admin token');
      expect(await page.evaluate(() => sessionStorage.length + localStorage.length)).toBe(0);
    });

    test('asks for the token, refuses a wrong one, and then opens the page asked for', async () => {
      const page = await open(live.master, { token: '' });
      await page.visit('cluster');
      for (const wrong of ['wrong', 'пароль']) {
        await page.getByLabel('Admin token').fill(wrong);
        await page.button('Sign in').click();
        await shows(page.getByRole('alert'), "not this server's token");
      }
      await page.getByLabel('Admin token').fill(` ${live.master.token} `);
      await page.keyboard.press('Enter');
      await shows(page.panel('Agents'), /edge-1 linked 127.0.0.1 \d\S+ .*B\/s .* since/);
    });

    test('is served under a policy that lets no string become markup', async () => {
      const { headers } = await fetch(live.master.url);
      const policy = headers.get('content-security-policy');
      expect(policy).toMatch(/^default-src 'none'.*frame-ancestors 'none'.*require-trusted-types/);
      expect(policy).not.toMatch(/unsafe|\*|:/);
    });
  });

  test('says when it is empty, loading, failing and stale, and recovers', async () => {
    const master = await cluster().master({ rules: '* * ALLOW 0' });
    const page = await open(master);
    await shows(page.main, /No agent is linked.*Heaviest users.*No traffic this month/);
    for (const [name, query, text] of [
      ['search', { q: 'nobody' }, 'No user with traffic this month matches'],
      ['user', { uid: 'nobody' }, 'No traffic in the last 30 days'],
      ['user', { uid: 'x'.repeat(256) }, 'at most 255 characters. Try again'],
      ['shadow', {}, 'There are no shadow rules'],
      ['cluster', {}, /no replicas.*No agent has linked/],
      ['nowhere', {}, 'No such page'],
    ] as const) {
      await page.visit(name, query);
      await shows(page.main, text);
    }

    master.signal('SIGSTOP');
    await page.visit('changes');
    await shows(page.panel('Newest first'), 'Loading…');
    await shows(page.main, 'The server is not answering');
    master.signal('SIGCONT');
    await shows(page.main, /^Changes .* No changes yet/);

    await master.kill();
    await shows(page.main, /^The server cannot be reached.*As of \d\d:\d\d:\d\d.*No changes/);
    await page.visit('shadow');
    await shows(page.getByRole('region'), 'The server cannot be reached. Try again');
    await master.start();
    await shows(page.main, /^Shadow rules .* There are no shadow rules/);
  });

  test('shows a failed reload and a storage error at the top, until they are mended', async () => {
    const master = await cluster().master({ rules: '* * ALLOW 0' });
    const page = await open(master);
    await page.visit('rules');
    master.writeRules('* * ALOW 0');
    await page.button('Reload the file').click();
    await shows(
      page.getByRole('alert'),
      /The last reload failed.*rules.txt:1:5.*did you mean ALLOW/,
    );
    master.writeRules('* * CHECK 0 1h 1m - -');
    await page.button('Reload the file').click();
    await shows(page.main, /^Rules .*Reloaded 1 rule.*line 1 \* \* CHECK/);

    const lock = new Database(ledgerPath(`${master.dbDir}/`));
    onTestFinished(() => void lock.close());
    lock.exec('BEGIN IMMEDIATE');
    const topup = master.fetch('topup', { unit: '*', uid: 'ann', bytes: 1 });
    await shows(page.getByRole('alert'), /cannot write to its database.*locked/);
    lock.exec('ROLLBACK');
    await topup;
    await shows(page.main, /^Rules/);
  });

  test("shows each replica's state and lag, and sends changes to the master", async () => {
    const fleet = cluster();
    const servers = await startServers(fleet, { rules: '* * CHECK 0 1h 1m - -', count: 2 });
    const agent = await fleet.agent(servers);
    const master = await soleMaster(servers, 1);
    const replica = servers.find((server) => server !== master)!;
    await agent.use('ann', MIB);

    const onReplica = await open(replica);
    await onReplica.visit('user', { uid: 'ann' });
    await onReplica.panel('Verdict').getByRole('button', { name: 'Top up' }).click();
    await shows(onReplica.dialog, `made on the master: server ${servers.indexOf(master)}`);
    expect(await onReplica.dialog.getByRole('link').getAttribute('href')).toBe(master.url);
    expect(await onReplica.getByLabel('Amount').count()).toBe(0);

    const page = await open(master);
    await page.visit('cluster');
    await shows(page.panel('Other servers'), 'replica in step 0 entries the same');
    replica.writeRules('* * ALLOW 0');
    await replica.api('reload', {});
    await shows(page.getByRole('alert'), 'differs in rules');
    await replica.kill();
    await agent.use('bob', 1);
    await shows(page.panel('Other servers'), /unreachable [1-9]\d* entr/);
  });

  test("warns when a silent agent holds all that is left of a user's quota", async () => {
    const fleet = cluster();
    const master = await fleet.master({ rules: '* * CHECK 0 1h 1k - -' });
    const agent = await fleet.agent(master);
    await agent.check('ann');
    await agent.kill();
    const page = await open(master);
    await page.visit('user', { uid: 'ann' });
    await shows(page.panel('Verdict'), /^May be blocked All that is left .* 1 agent is away/);
    await shows(page.main, `The agent ${agent.name} is away.`);
    await page.visit('cluster');
    await shows(page.panel('Agents'), /away .*weir retire NAME/);
  });

  test("shows an agent's warning at the top of the page", async () => {
    const fleet = cluster();
    const master = await fleet.master({ rules: '* * ALLOW 0' });
    const { name } = await warningAgent(fleet, master);
    const page = await open(master);
    await shows(page.getByRole('alert'), `The agent ${name} has a warning. ${WARNING}`);
  });

  test('undoes a top-up from the list of changes', async () => {
    const master = await cluster().master({ rules: '* * CHECK 0 1h 1k - -' });
    await master.api('topup', { unit: '*', uid: 'ann', bytes: '500g', id: 'order-1' });
    const page = await open(master);
    await page.visit('changes');
    await page.button('Undo').click();
    await shows(page.dialog, 'takes back the 500 GiB');
    await page.button('Undo it').click();
    await shows(page.main, /Undid the change order-1 .* undone/);
    expect(await page.button('Undo').count()).toBe(0);
    expect(await master.api('user?uid=ann')).toMatchObject({
      counters: [{ month: { limit: 1024 } }, {}],
    });
  });
});
