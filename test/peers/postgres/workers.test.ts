import { expect, onTestFinished, test } from 'vitest';
import { MIB } from '../../../shared/bytes.js';
import { FIRST_PARTITION } from '../../../shared/partitions.js';
import { cluster } from '../../support/cluster.js';
import { totalBytes } from '../../support/download.js';
import { startEdge } from '../../support/edge.js';
import { admitted, CRAWL, hold } from '../../support/hold.js';
import { partitionsOf, startMasters, untilBalanced, userIn } from '../../support/many-masters.js';
import { Postgres } from '../../support/postgres.js';
import { describeWith } from '../../support/programs.js';
import { until } from '../../support/wait.js';
import { startSite } from '../../support/wire.js';

const LINKS = 4;
const WAIT_MS = 90_000;
const QUOTA_USER = userIn(FIRST_PARTITION);
const rules = `* * ALLOW 1\n${QUOTA_USER} * CHECK 2 4m - -`;
const zones = `zone 1 scope=fleet ${CRAWL} connections=3\nzone 2 scope=fleet user_rate=20m`;

describeWith(['pg_ctlcluster'], 'two agents of two workers on PostgreSQL', () => {
  test('keep a fleet zone and a quota through the death of the master that shares zones', async () => {
    const postgres = await Postgres.start();
    onTestFinished(() => postgres.close());
    const fleet = cluster();
    const config = `${(await postgres.newLedger()).config}\n${zones}`;
    const masters = await startMasters(fleet, 2, { rules, config });
    const isFirst = (await partitionsOf(masters[0])).includes(FIRST_PARTITION);
    const [killed, left] = isFirst ? masters : masters.toReversed();
    const site = await startSite();
    // With no allowance, only a grant lets the quota's bytes move.
    const options = { config: 'worker_threads 2\noutage_allowance 0\nmaster_timeout 60' };
    const edges = await Promise.all([0, 1].map(() => startEdge(fleet, killed, site, options)));
    await untilBalanced(masters, LINKS);
    const each = <Result>(count: number, start: (edge) => Promise<Result>) =>
      Promise.all(Array.from({ length: count }, (_, i) => start(edges[i % 2])));
    const rush = async (uid: string) => admitted(await each(16, (edge) => hold(edge, uid)));
    const download = async (count: number) =>
      totalBytes(await each(count, (edge) => edge.get(QUOTA_USER, MIB / 4)));

    const open = await rush('ann');
    expect(open).toHaveLength(3);
    expect(await download(6)).toBe(1.5 * MIB);

    await killed.kill();
    expect(await download(16)).toBe(2.5 * MIB);
    await untilBalanced([left], LINKS);
    await until('the bytes', async () => (await left.used(QUOTA_USER)) === 4 * MIB, WAIT_MS);

    expect(await rush('bob')).toHaveLength(3);
    expect(await rush('ann')).toHaveLength(0);
    open[0].close();
    await until('the free place', async () => (await hold(edges[1], 'ann')).status === 200);
    expect(await rush('ann')).toHaveLength(0);
  }, 300_000);
});
