import { randomInt } from 'node:crypto';
import { setTimeout as pause } from 'node:timers/promises';
import { SPAN } from '../../master/storage/schema.js';
import { Calendar } from '../../shared/calendar.js';
import type { Benchmark } from './harness/bench.js';
import { cpuMs, peakMib } from './harness/gauges.js';
import { uidOf } from './harness/loaded-master.js';
import { SharedLedger, startPostgres } from './harness/shared-ledger.js';
import { percentile } from './harness/statistics.js';

const ASKS_A_SECOND = 1000;

/** Random users come to the agents in turn, on a schedule that waits for nothing. Each then reports. */
async function traffic({ agents }: SharedLedger, users: number, durationMs: number) {
  const waitsMs: number[] = [];
  const startMs = performance.now();
  let sent = 0;
  const timer = setInterval(() => {
    for (let dueMs; (dueMs = startMs + (sent * 1000) / ASKS_A_SECOND) <= performance.now();) {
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
  return waitsMs;
}

export default {
  title: 'the time of a grant on PostgreSQL, with 10 million users and 5,000 agents',
  needs: ['psql'],
  async run(bench) {
    const users = bench.size(10_000_000, 100_000);
    const ledger = await SharedLedger.start(bench, await startPostgres(bench), 1);
    const [master] = ledger.masters;
    await ledger.link(1);
    // Every user has a row for this month, so that no grant is made without reading one.
    const { monthNumber } = new Calendar('UTC').windowsAt(ledger.agents[0].links[0].quarter);
    await ledger.query(`INSERT INTO usage SELECT ${SPAN.month}, ${monthNumber}, 'user-' || lpad(n::text, 7, '0'), '*', 0, 0, 1
      FROM generate_series(0, ${users - 1}) AS n; ANALYZE usage; CHECKPOINT`);
    const idleCores = async () => {
      const [before, durationMs] = [cpuMs(master.child), bench.size(5000, 500)];
      await pause(durationMs);
      return (cpuMs(master.child) - before) / durationMs;
    };
    await ledger.link(bench.size(5000, 200) - 1);
    bench.figure(
      `the master, with ${ledger.agents.length} agents and no traffic`,
      [await idleCores()],
      'cores',
    );
    const { rounds } = await bench.rounds(
      { rounds: () => traffic(ledger, users, bench.size(10_000, 1000)) },
      3,
    );
    const at = (fraction: number) => rounds.map((waitsMs) => percentile(waitsMs, fraction));
    bench.figure(`a grant at ${ASKS_A_SECOND} asks and reports a second, p99`, at(0.99), 'ms', {
      atMost: 50,
    });
    bench.figure('  the median', at(0.5), 'ms');
    bench.figure('  the longest', at(1), 'ms');
    bench.figure("the master's peak memory", [peakMib(master)], 'MiB');
    await ledger.check();
  },
} satisfies Benchmark;
