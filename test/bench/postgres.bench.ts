import { setImmediate as nextTurn } from 'node:timers/promises';
import { MAX_ROWS } from '../../shared/wire/fields.js';
import type { Postgres } from '../support/postgres.js';
import type { Bench, Benchmark } from './harness/bench.js';
import { cpuMs, metric, peakMib, timedMs } from './harness/gauges.js';
import { uidOf } from './harness/loaded-master.js';
import { postgresCpuMs, SharedLedger, startPostgres } from './harness/shared-ledger.js';

const [DOWN, UP] = [30_000, 500];
const AGENTS = 20;

/** Each user gets a grant, keeps it, and reports some bytes. */
async function admit(ledger: SharedLedger, users: number) {
  await Promise.all(
    ledger.agents.map(async (agent, user) => {
      while (user < users) {
        for (let row = 0; row < MAX_ROWS && user < users; row++, user += AGENTS) {
          agent.ask(uidOf(user), (_, uid) => agent.spend(uid, DOWN, UP));
        }
        await Promise.all(agent.links.map((link) => link.answered()));
        await agent.room();
        agent.report();
      }
    }),
  );
  await ledger.settle();
}

/** Full reports of random users, as fast as they are acknowledged. */
async function report(ledger: SharedLedger, users: number, count: number) {
  let left = count;
  await Promise.all(
    ledger.agents.map(async (agent, first) => {
      while ((left -= MAX_ROWS) >= 0) {
        for (let row = 0; row < MAX_ROWS; row++) {
          agent.spend(
            uidOf(first + AGENTS * Math.floor((Math.random() * users) / AGENTS)),
            DOWN,
            UP,
          );
        }
        await agent.room();
        agent.report();
        await nextTurn();
      }
      await agent.drain();
    }),
  );
}

async function measure(bench: Bench, postgres: Postgres, count: number) {
  const users = bench.size(1_000_000, 20_000);
  const updates = 3 * users;
  const ledger = await SharedLedger.start(bench, postgres, count);
  const { masters } = ledger;
  await ledger.link(AGENTS);
  const cpu = () => [postgresCpuMs(postgres), ...masters.map(({ child }) => cpuMs(child))];
  const cost = async (work: () => Promise<void>) => {
    const before = cpu();
    const ms = await timedMs(work);
    const [databaseMs, ...mastersMs] = cpu().map((now, place) => now - before[place]);
    return { ms, databaseMs, busiestMs: Math.max(...mastersMs) };
  };
  const filling = await cost(() => admit(ledger, users));
  let lastRollupMs = 0;
  const updating = await cost(async () => {
    await report(ledger, users, updates);
    lastRollupMs = await timedMs(() => ledger.settle());
  });
  const counters = await Promise.all(
    masters.map((master) => metric(master, 'weir_counters_in_memory')),
  );
  const mib = Math.max(...masters.map(peakMib));
  await ledger.check();
  await ledger.fleet.close();
  const who = count === 1 ? 'one master' : `${count} masters`;
  bench.figure(`${who}, new users`, [(1000 * users) / filling.ms], 'a second');
  bench.figure(
    "  the busiest master's processor time for each",
    [(1000 * filling.busiestMs) / users],
    'µs',
  );
  bench.figure("  PostgreSQL's", [(1000 * filling.databaseMs) / users], 'µs');
  bench.figure(
    `${who}, updates`,
    [(1000 * updates) / updating.ms],
    'a second',
    count === 1 ? { atLeast: 100_000 } : undefined,
  );
  bench.figure(
    "  the busiest master's processor time for each",
    [(1000 * updating.busiestMs) / updates],
    'µs',
  );
  bench.figure("  PostgreSQL's", [(1000 * updating.databaseMs) / updates], 'µs');
  // A takeover at that moment would have to do the same, before its first grant.
  bench.figure('  from the last acknowledgement to the tables', [lastRollupMs / 1000], 's');
  bench.figure("  the largest master's peak memory", [mib], 'MiB');
  return {
    fillingMs: filling.busiestMs,
    cpuMs: updating.busiestMs,
    counters: Math.max(...counters),
  };
}

export default {
  title: 'one master and four on PostgreSQL: durable updates among a million users with grants',
  needs: ['psql'],
  async run(bench) {
    const postgres = await startPostgres(bench);
    const [one, four] = [await measure(bench, postgres, 1), await measure(bench, postgres, 4)];
    // Each master also compiles its code while it takes the new users, and more masters do not share that.
    bench.ratio('the busiest of four / one: time for new users', [four.fillingMs], [one.fillingMs]);
    bench.ratio('the busiest of four / one: time for updates', [four.cpuMs], [one.cpuMs], {
      atMost: 0.35,
    });
    bench.ratio('the fullest of four / one: counters', [four.counters], [one.counters], {
      atMost: 0.35,
    });
  },
} satisfies Benchmark;
