// Real masters on a real PostgreSQL, with light agents that link to each.
import { readdirSync, readFileSync } from 'node:fs';
import { QUARTER_MS } from '../../../shared/calendar.js';
import { sum } from '../../../shared/collections.js';
import { PARTITIONS, PartitionSet } from '../../../shared/partitions.js';
import { partOf } from '../../../shared/report-parts.js';
import { Fleet, type Master } from '../../support/fleet.js';
import { Postgres } from '../../support/postgres.js';
import { until } from '../../support/wait.js';
import type { Bench } from './bench.js';
import { LightAgent, newBatch, type Granted } from './light-agent.js';
import { DEFAULT_RULE, quietClock, rolledUp } from './loaded-master.js';

/** Commits wait for the disk. The rest is what any guide gives a machine of this size. */
const TUNED = {
  shared_buffers: '4GB',
  max_wal_size: '16GB',
  wal_buffers: '64MB',
  checkpoint_timeout: '30min',
};

export async function startPostgres(bench: Bench) {
  const postgres = await Postgres.start(TUNED);
  bench.defer(() => postgres.close());
  return postgres;
}

/** This is the processor time of the server and all its processes, also those that have ended. */
export function postgresCpuMs({ child }: Postgres) {
  const statOf = (pid) => readFileSync(`/proc/${pid}/stat`, 'utf8').split(') ').at(-1)!.split(' ');
  const { pid } = child.process;
  const children = readdirSync(`/proc/${pid}/task`).flatMap((task) =>
    readFileSync(`/proc/${pid}/task/${task}/children`, 'utf8').split(' ').filter(Boolean),
  );
  return 10 * sum([pid, ...children].flatMap((one) => statOf(one).slice(11, 15).map(Number)));
}

/** A light agent with a link to each master. It splits its reports as a real agent does. */
export class SplittingAgent {
  reportedBytes = 0;
  private batch = newBatch();

  constructor(readonly links: LightAgent[]) {}

  ask(uid: string, granted: Granted, note?: number) {
    this.linkOf(uid).ask(uid, granted, note);
  }

  linkOf(uid: string) {
    return this.links.find(({ partitions }) => partitions.hasCounter('*', uid))!;
  }

  spend(uid: string, down: number, up: number) {
    const { batch } = this;
    batch.addToRow(batch.addRow('*', 'both', uid), down, up, this.links[0].quarter * QUARTER_MS);
    this.reportedBytes += down + up;
  }

  async room() {
    for (const link of this.links) await link.until(() => link.hasRoom);
  }

  report() {
    for (const report of this.batch.reports()) {
      for (const link of this.links) {
        const { usage } = link.partitions.isAll ? report : partOf(report, link.partitions);
        if (usage.length > 0) link.sendUsage(usage);
      }
    }
    this.batch = newBatch();
  }

  async drain() {
    await Promise.all(this.links.map((link) => link.answered()));
    this.report();
    await Promise.all(this.links.map((link) => link.drain()));
  }
}

export class SharedLedger {
  readonly agents: SplittingAgent[] = [];
  private ids = new Map<number, string>();

  private constructor(
    readonly fleet: Fleet,
    readonly masters: Master[],
    readonly query: (text: string) => Promise<Record<string, string>[]>,
  ) {}

  static async start(bench: Bench, postgres: Postgres, count: number) {
    const { names, config } = await postgres.newLedger();
    const fleet = new Fleet(quietClock());
    bench.defer(() => fleet.close());
    const masters: Master[] = [];
    while (masters.length < count)
      masters.push(await fleet.master({ rules: DEFAULT_RULE, config }));
    const ledger = new SharedLedger(fleet, masters, (text) =>
      postgres.query(names[0], `SET search_path = weir_internal; ${text}`),
    );
    await until('even shares', async () => {
      const rows = await ledger.query('SELECT id, partitions, info FROM masters');
      ledger.ids = new Map(rows.map(({ id, info }) => [JSON.parse(info).address.port, id]));
      const isEven = ({ partitions }) => PartitionSet.parse(partitions).size === PARTITIONS / count;
      return rows.length === count && rows.every(isEven);
    });
    // A master takes the partitions of its row when its heartbeat returns.
    for (const master of masters) await master.says(`"partitions":${PARTITIONS / count}`);
    return ledger;
  }

  async link(count: number) {
    for (const end = this.agents.length + count; this.agents.length < end;) {
      const names = Array.from(
        { length: Math.min(20, end - this.agents.length) },
        (_, i) => `light-${this.agents.length + i}`,
      );
      const linksOf = (name: string) =>
        Promise.all(
          this.masters.map(({ port }) => LightAgent.link(port, name, this.ids.get(port))),
        );
      for (const links of await Promise.all(names.map(linksOf)))
        this.agents.push(new SplittingAgent(links));
    }
  }

  /** Until all that was spent is acknowledged, and in the usage table. */
  async settle() {
    await Promise.all(this.agents.map((agent) => agent.drain()));
    await rolledUp(this.masters[0]);
  }

  /** Checks that the tables hold exactly the reported bytes, in each span, for users and for totals. */
  async check() {
    await this.settle();
    const bytes = sum(this.agents.map((agent) => agent.reportedBytes));
    const rows = await this.query(
      "SELECT sum(down + up) AS bytes FROM usage GROUP BY span, uid = ''",
    );
    if (rows.length === 6 && rows.every((row) => Number(row.bytes) === bytes)) return;
    throw new Error(
      `The ledger has ${rows.map((row) => row.bytes).join(', ')} bytes, and ${bytes} were reported`,
    );
  }
}
