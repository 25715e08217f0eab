import { expect, onTestFinished, test } from 'vitest';
import { cluster } from '../../support/cluster.js';
import { Postgres, POSTGRES_BIN } from '../../support/postgres.js';
import { weir } from '../../support/process.js';
import { describeUnavailable } from '../../support/programs.js';
import { until } from '../../support/wait.js';

const TITLE = 'a ledger goes to PostgreSQL and back under a running agent, and the views show it';
const rules = '* * MIXED 0 1h 1m - - 1g - -';

if (!POSTGRES_BIN) describeUnavailable(TITLE, 'postgresql is not installed');
else
  test(
    TITLE,
    async () => {
      const postgres = await Postgres.start();
      onTestFinished(() => postgres.close());
      const { config, names } = await postgres.newLedger(2);
      const fleet = cluster();
      const first = await fleet.master({ rules });
      const [shared, back] = [
        await fleet.master({ rules, config, start: false }),
        await fleet.master({ rules, start: false }),
      ];
      const agent = await fleet.agent([first, shared, back]);
      const copy = (from, to) => weir(['copy-ledger', from.configFile, to.configFile]);
      const users = ['ann', 'bob', 'carl', 'dora'];
      const useAll = () => Promise.all(users.map((uid) => agent.use(uid, 1000)));
      const expectUsed = async (master, bytes) => {
        expect(await master.usedOnce(4 * bytes, null)).toBe(4 * bytes);
        for (const uid of users) expect(await master.usedOnce(bytes, uid)).toBe(bytes);
        await until(
          'the account',
          async () => (await master.api('accounts/ann')).usage.total.used >= bytes,
        );
        expect((await master.api('accounts/ann')).usage.total).toMatchObject({
          used: bytes,
          limit: 10_005,
        });
      };
      await first.send('PUT', 'accounts/ann', {
        total: 10_000,
        password: 'a long secret',
        note: 'Ann',
      });
      await first.send('POST', 'accounts/ann/topup', { bytes: 5 });
      await useAll();
      await expectUsed(first, 1000);
      expect((await copy(first, shared)).stderr).toMatch(/is in use by another Weir daemon/);

      // A kill leaves a journal that is not rolled up, and reports that were never acknowledged.
      await useAll();
      await first.kill();
      await useAll();
      expect(await copy(first, shared)).toMatchObject({
        status: 0,
        stdout: expect.stringMatching(/Copied \d+ rows/),
      });
      expect((await copy(first, shared)).stderr).toMatch(/holds a ledger already/);
      await shared.start();
      await expectUsed(shared, 3000);
      await shared.api('history');
      const inBoth = async (text) =>
        (await Promise.all(names.map((name) => postgres.query(name, text)))).flat();
      for (const [view, time] of [
        ['quarter', "starts_at = '2026-06-10T12:00Z'"],
        ['day', "day = '2026-06-10'"],
        ['month', "month = '2026-06-01'"],
      ]) {
        expect(
          await inBoth(
            `SELECT uid, unit, charged FROM weir.usage_by_${view} WHERE ${time} AND uid = 'bob'`,
          ),
        ).toEqual([{ uid: 'bob', unit: '*', charged: '3000' }]);
        expect(await inBoth(`SELECT down FROM weir.site_usage_by_${view} WHERE ${time}`)).toEqual([
          { down: '12000' },
        ]);
      }
      const asReader = `CREATE ROLE grafana; GRANT USAGE ON SCHEMA weir TO grafana;
      GRANT SELECT ON ALL TABLES IN SCHEMA weir TO grafana; SET ROLE grafana;
      SELECT * FROM weir.accounts JOIN weir.account_uids ON account_id = id JOIN weir.account_usage_by_quarter USING (account_id)`;
      const rows = await postgres.query(names[0]!, asReader);
      expect(rows).toMatchObject([
        { name: 'ann', uid: 'ann', state: 'active', used: '3000', charged: '3000', note: 'Ann' },
      ]);
      expect(JSON.stringify(rows)).not.toMatch(/scrypt|link/);

      expect((await copy(shared, back)).stderr).toMatch(/masters are running/);
      await useAll();
      await shared.kill();
      await useAll();
      expect((await copy(shared, first)).stderr).toMatch(/holds a ledger already/);
      expect((await copy(shared, back)).status).toBe(0);
      await back.start();
      await expectUsed(back, 5000);
    },
    180_000,
  );
