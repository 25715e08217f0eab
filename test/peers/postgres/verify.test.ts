import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { QUARTER_MS, quarterAt } from '../../../shared/calendar.js';
import { cluster } from '../../support/cluster.js';
import { testNowMs } from '../../support/date.js';
import { Connection, pcap } from '../../support/packets.js';
import { Postgres, POSTGRES_BIN } from '../../support/postgres.js';
import { describeUnavailable } from '../../support/programs.js';
import { until } from '../../support/wait.js';

const title = 'weir verify reads the tables and journals of several databases, with no master';
const CLIENTS = Array.from({ length: 12 }, (_, i) => `10.0.0.${i + 1}`);

if (!POSTGRES_BIN) describeUnavailable(title, 'PostgreSQL is not installed');
else {
  test(
    title,
    async () => {
      const postgres = await Postgres.start();
      onTestFinished(() => postgres.close());
      const { names, config } = await postgres.newLedger(2);
      const fleet = cluster();
      const master = await fleet.master({ rules: '* * ALLOW 0', config });
      const agent = await fleet.agent(master);
      const quarter = quarterAt(testNowMs());
      for (const uid of CLIENTS) await agent.use(uid, 100_000);
      const month = 'SELECT uid FROM weir_internal.usage WHERE span = 2';
      await until('the rollup', async () => {
        const rows = await Promise.all(names.map((name) => postgres.query(name, month)));
        return rows.flat().length > CLIENTS.length;
      });
      await master.kill();
      const usage = [
        {
          quarter,
          unit: '*',
          uids: CLIENTS,
          down: CLIENTS.map(() => 50_000),
          up: CLIENTS.map(() => 0),
        },
      ];
      const body = JSON.stringify({ type: 'report', run: 'r', seq: 0, usage });
      await postgres.query(
        names[0],
        `INSERT INTO weir_internal.journals SELECT id, 1000000, '${body}' FROM weir_internal.masters`,
      );

      const capture = join(fleet.dir, 'lan.pcap');
      const frames = CLIENTS.flatMap(
        (uid) =>
          new Connection(uid, quarter * QUARTER_MS)
            .send('down', 150_000)
            .at((quarter + 1) * QUARTER_MS)
            .close().frames,
      );
      writeFileSync(capture, pcap(frames));
      const { status, stdout, stderr } = await master.cli('verify', '--json', capture);
      expect([status, stderr]).toEqual([0, '']);
      const quarters = [{ whole: true, ledger_least: 150_000, ledger_most: 150_000 }];
      expect(JSON.parse(stdout).users).toMatchObject(CLIENTS.map((uid) => ({ uid, quarters })));
    },
    120_000,
  );
}
