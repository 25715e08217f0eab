import { SPAN } from '../../../master/storage/schema.js';
import { sum } from '../../../shared/collections.js';
import { openForReading } from '../../../shared/sqlite.js';
import { MAX_ROWS } from '../../../shared/wire/fields.js';
import { clockAt } from '../../support/date.js';
import { Fleet, type Master } from '../../support/fleet.js';
import { until } from '../../support/wait.js';
import type { Bench } from './bench.js';
import { LightAgent } from './light-agent.js';

/** Every window has a limit, so every grant dies with its quarter. */
export const DEFAULT_RULE = '* * CHECK 0 1h 1t 100g 10g';

/** No window ends during a benchmark that starts here. */
export const quietClock = () => clockAt('2031-05-14T09:00:00Z');

/** UIDs of 12 characters. Those of neighbouring numbers are far apart in any table. */
export function uidOf(user: number) {
  return `user-${String((user * 6_180_343) % 10_000_000).padStart(7, '0')}`;
}

/** The default rule, and so many more: one in 35 for a site, the rest for users on 100 plans. */
export function rulesFor(count: number, defaultRule = DEFAULT_RULE) {
  const rule = (_: unknown, i: number) =>
    i % 35 === 0
      ? `* *.site${i}.example HOSTING 0 1t - -`
      : `${uidOf(i)} * CHECK 0 ${200 + (i % 100)}g 100g 10g`;
  return [defaultRule, ...Array.from({ length: count }, rule)].join('\n');
}

/** Checks that the tables hold exactly these bytes, in each span, for users and for totals. */
export async function checkLedger(master: Master, bytes: number) {
  await rolledUp(master);
  const db = openForReading(master.dbFile);
  const sums = db
    .prepare(
      "SELECT total(iif(uid = '', 0, down + up)), total(iif(uid = '', down + up, 0)) FROM usage WHERE span = ?",
    )
    .raw();
  const found = Object.values(SPAN).flatMap((span) => sums.get(span) as number[]);
  db.close();
  if (found.some((one) => one !== bytes)) {
    throw new Error(`The ledger has ${found.join(', ')} bytes, and ${bytes} were reported`);
  }
}

/** History is refused unless the tables hold every entry, and it waits only 10 s for that. */
export function rolledUp(master: Master) {
  const isRolledUp = async () => (await master.fetch('history?uid=nobody&by=month')).ok;
  return until('the rollups', isRolledUp, 300_000);
}

export function spendSome(agent: LightAgent, uid: string) {
  agent.spend(uid, 30_000, 500);
}

/** A real master, and light agents on real links to it. User N belongs to agent N modulo all. */
export class LoadedMaster {
  readonly agents: LightAgent[] = [];

  constructor(readonly master: Master) {}

  /** Gives `work` a master of its own, checks its ledger afterwards, and ends it. */
  static async during<T>(
    bench: Bench,
    { rules = DEFAULT_RULE, agents = 20, nodeArgs = quietClock() },
    work: (loaded: LoadedMaster) => Promise<T>,
  ) {
    const fleet = new Fleet();
    bench.defer(() => fleet.close());
    try {
      const loaded = new LoadedMaster(await fleet.master({ rules, nodeArgs }));
      await loaded.link(agents);
      const result = await work(loaded);
      await loaded.check();
      return result;
    } finally {
      await fleet.close();
    }
  }

  async link(count: number) {
    for (const end = this.agents.length + count; this.agents.length < end;) {
      this.agents.push(await LightAgent.link(this.master.port, `light-${this.agents.length}`));
    }
  }

  agentOf(user: number) {
    return this.agents[user % this.agents.length];
  }

  /** Each user gets a grant, keeps it, and reports some bytes. `keep` bounds an agent's grants. */
  async admit(users: number, keep = Infinity) {
    const stride = this.agents.length;
    await Promise.all(
      this.agents.map(async (agent, user) => {
        while (user < users) {
          for (let row = 0; row < MAX_ROWS && user < users; row++, user += stride) {
            const uid = uidOf(user);
            if (user >= keep * stride) agent.release(uidOf(user - keep * stride));
            agent.ask(uid, spendSome);
          }
          await agent.answered();
          await agent.until(() => agent.hasRoom);
          agent.report();
        }
      }),
    );
    await this.settle();
  }

  /** Until all that was spent is acknowledged, and in the usage table. */
  async settle() {
    await Promise.all(this.agents.map((agent) => agent.drain()));
    await rolledUp(this.master);
  }

  async check(server = this.master) {
    await this.settle();
    await checkLedger(server, sum(this.agents.map((agent) => agent.reportedBytes)));
  }

  /** Replaces the rules, and waits until every agent has them. */
  async reload() {
    const [{ digest }] = this.agents;
    this.master.signal('SIGHUP');
    await Promise.all(this.agents.map((agent) => agent.until(() => agent.digest !== digest)));
  }
}
