import { randomInt } from 'node:crypto';
import { setTimeout as pause } from 'node:timers/promises';
import { SPAN } from '../../master/storage/schema.js';
import { Calendar } from '../../shared/calendar.js';
import type { Benchmark } from './harness/bench.js';
import { cpuMs, peakMib } from './harness/gauges.js';
import { uidOf } from './harness/loaded-master.js';
import { postgresCpuMs, SharedLedger, startPostgres } from './harness/shared-ledger.js';
import { percentile } from './harness/statistics.js';

/** The target is for the first load. At the second, the two cores are nearly full. */
const ASKS_A_SECOND = [500, 1000];

/** Random users come to the agents in turn, on a schedule that waits for nothing. Each then reports. */
async function traffic({ agents }: SharedLedger, users: number, rate: number, durationMs: number) {
  const waitsMs: number[] = [];
  const lateMs: number[] = [];
  const startMs = performance.now();
  let sent = 0;
  const timer = setInterval(() => {
    for (let dueMs; (dueMs = startMs + (sent * 1000) / rate) <= performance.now();) {
      lateMs.push(performance.now() - dueMs);
      const agent = agents[sent++ % agents.length];
      agent.ask(
        uidOf(randomInt(users)),
        (link, uid, askedAtMs) => {
          waitsMs.push(performance.now() - askedAtMs);
          agent.spend(uid, 30_000, 500);
          agent.report();
          link.release(uid);
        },
        dueMs,
      );
    }
  }, 1);
  await pause(durationMs);
  clearInterval(timer);
  await Promise.all(agents.map((agent) => agent.drain()));
  return { waitsMs, lateMs };
}

export default {
  title: 'the time of a grant on PostgreSQL, with 10 million users and 5,000 agents',
  needs: ['psql'],
  async run(bench) {
    const users = bench.size(10_000_000, 100_000);
    const postgres = await startPostgres(bench);
    const ledger = await SharedLedger.start(bench, postgres, 1);
    const [master] = ledger.masters;
    await ledger.link(1);
    // Every user has a row for this month, so that no grant is made without reading one.
    const { monthNumber } = new Calendar('UTC').windowsAt(ledger.agents[0].links[0].quarter);
    await ledger.query(`INSERT INTO usage SELECT ${SPAN.month}, ${monthNumber}, 'user-' || lpad(n::text, 7, '0'), '*', 0, 0, 1
      FROM generate_series(0, ${users - 1}) AS n; ANALYZE usage; CHECKPOINT`);
    const withCores = async <Result>(work: () => Promise<Result>) => {
      const read = () => [performance.now(), cpuMs(master.child), postgresCpuMs(postgres)];
      const before = read();
      const result = await work();
      const [ms, masterMs, databaseMs] = read().map((now, place) => now - before[place]);
      return { ...result, master: masterMs / ms, database: databaseMs / ms };
    };
    await ledger.link(bench.size(5000, 200) - 1);
    // The last links take a moment to get their pace.
    await pause(bench.size(3000, 0));
    const idle = await withCores(() => pause(bench.size(6000, 500), {}));
    bench.figure(
      `the master, with ${ledger.agents.length} agents and no traffic`,
      [idle.master],
      'cores',
    );
    for (const rate of ASKS_A_SECOND) {
      const { rounds } = await bench.rounds(
        { rounds: () => withCores(() => traffic(ledger, users, rate, bench.size(10_000, 1000))) },
        3,
      );
      const at = (fraction: number) => rounds.map(({ waitsMs }) => percentile(waitsMs, fraction));
      bench.figure(
        `a grant at ${rate} asks and reports a second, p99`,
        at(0.99),
        'ms',
        rate === ASKS_A_SECOND[0] ? { atMost: 50 } : undefined,
      );
      bench.figure('  the median', at(0.5), 'ms');
      bench.figure('  the longest', at(1), 'ms');
      bench.figure(
        "  the load's own delay in asking, p99",
        rounds.map(({ lateMs }) => percentile(lateMs, 0.99)),
        'ms',
      );
      bench.figure(
        '  the master',
        rounds.map((one) => one.master),
        'cores',
      );
      bench.figure(
        '  PostgreSQL',
        rounds.map((one) => one.database),
        'cores',
      );
    }
    bench.figure("the master's peak memory", [peakMib(master)], 'MiB');
    await ledger.check();
  },
} satisfies Benchmark;
