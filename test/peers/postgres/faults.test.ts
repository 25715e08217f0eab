import { setTimeout as pause } from 'node:timers/promises';
import { expect, onTestFinished, test } from 'vitest';
import { PARTITIONS } from '../../../shared/partitions.js';
import { cluster } from '../../support/cluster.js';
import { testNowMs } from '../../support/date.js';
import { startEdge } from '../../support/edge.js';
import type { Fleet, Master } from '../../support/fleet.js';
import { startMasters, untilBalanced, userIn } from '../../support/many-masters.js';
import { startPatroni } from '../../support/patroni.js';
import { Postgres } from '../../support/postgres.js';
import { describeWith } from '../../support/programs.js';
import { until } from '../../support/wait.js';
import { startSite } from '../../support/wire.js';

const rules = '* * MIXED 0 1h 10g - - 1t - -';
const BYTES = 100_000;
const WAIT_MS = 90_000;

/** Two agents download for users of every partition. Each round has new users, who need new grants. */
async function startTraffic(fleet: Fleet, known: Master, config: string) {
  const site = await startSite();
  const edges = await Promise.all([0, 1].map(() => startEdge(fleet, known, site, { config })));
  const delivered = new Map<string, number>();
  const failures: unknown[] = [];
  let [started, ended, stopped] = [0, 0, false];
  onTestFinished(() => void (stopped = true));
  const loops = [...edges, ...edges].map(async (edge) => {
    while (!stopped) {
      const request = started++;
      const uid = userIn(request % PARTITIONS, `round${Math.floor(request / PARTITIONS / 2)}`);
      const result = await edge.get(uid, BYTES).catch((error) => ({ error, bytes: 0 }));
      delivered.set(uid, (delivered.get(uid) ?? 0) + result.bytes);
      if (result.bytes !== BYTES) failures.push({ uid, ...result });
      ended++;
      await pause(50);
    }
  });
  return {
    /** Waits until there has been a further request for each partition. */
    async goesOn() {
      const wanted = started + PARTITIONS;
      await until('more requests', () => ended >= wanted, WAIT_MS);
    },
    async expectExact(masters: Master[]) {
      stopped = true;
      await Promise.all(loops);
      expect(failures).toEqual([]);
      const total = [...delivered.values()].reduce((sum, bytes) => sum + bytes);
      const endedAtMs = testNowMs();
      const isComplete = async () =>
        Date.parse((await masters[0].status()).complete_through!) > endedAtMs;
      await until('all reports', isComplete, WAIT_MS);
      // On a busy machine a master may lose its lease at any time, so each read is tried until it works.
      for (const master of masters)
        expect(await until('the total', () => master.used(null), WAIT_MS)).toBe(total);
      const csv = await until(
        'the history',
        async () => {
          const response = await masters[0].fetch('history.csv?by=month');
          return response.ok && response.text();
        },
        WAIT_MS,
      );
      const [header, ...rows] = csv
        .trim()
        .split(/\r?\n/)
        .map((line) => line.split(','));
      const cell = (row: string[], name: string) => row[header.indexOf(name)];
      expect(new Map(rows.map((row) => [cell(row, 'uid'), Number(cell(row, 'down'))]))).toEqual(
        delivered,
      );
    },
  };
}

/** The agents know only the master that is killed. The result is the masters that are left. */
async function killFreezeAndJoin(
  [killed, frozen, steady]: Master[],
  join: () => Promise<Master>,
  traffic: { goesOn(): Promise<void> },
) {
  await traffic.goesOn();
  await killed.kill();
  await untilBalanced([frozen, steady], 2);
  await traffic.goesOn();

  frozen.signal('SIGSTOP');
  await untilBalanced([steady], 2);
  await traffic.goesOn();
  frozen.signal('SIGCONT');
  await frozen.says('another master has taken over');
  await untilBalanced([frozen, steady], 2);
  await traffic.goesOn();

  const masters = [frozen, steady, await join()];
  await untilBalanced(masters, 2);
  await traffic.goesOn();
  return masters;
}

describeWith(['pg_ctlcluster'], 'three masters on PostgreSQL', () => {
  test('count every byte, and fail no request, through a kill, a freeze and a join', async () => {
    const postgres = await Postgres.start();
    onTestFinished(() => postgres.close());
    const fleet = cluster();
    const options = { rules, config: (await postgres.newLedger()).config };
    const masters = await startMasters(fleet, 3, options);
    // With no allowance, only a grant can admit anyone.
    const traffic = await startTraffic(fleet, masters[0], 'outage_allowance 0\nmaster_timeout 60');
    await traffic.expectExact(
      await killFreezeAndJoin(masters, () => fleet.master(options), traffic),
    );
  }, 400_000);
});

describeWith(['pg_ctlcluster', 'patroni', 'etcd'], 'three masters on Patroni', () => {
  test('do the same through the loss of the primary', async () => {
    const { primary, standby, url, password } = await startPatroni();
    const fleet = cluster();
    const options = {
      rules,
      config: `store ${url} password_env=DB_PASSWORD`,
      env: { DB_PASSWORD: password },
    };
    const masters = await startMasters(fleet, 3, options);
    const traffic = await startTraffic(fleet, masters[0], '');
    await traffic.goesOn();

    await primary.kill();
    await masters[0].says('cannot write its lease');
    await standby.becomes('primary');
    await untilBalanced(masters, 2);
    await traffic.expectExact(
      await killFreezeAndJoin(masters, () => fleet.master(options), traffic),
    );
  }, 600_000);
});
