import { fork } from 'node:child_process';
import { once } from 'node:events';
import { join } from 'node:path';
import { KIB } from '../../shared/bytes.js';
import type { Bench, Benchmark } from './harness/bench.js';
import { LIMIT_BYTES, Moved, startMaster } from './harness/edge.js';
import type { Job, Result } from './harness/limiter-process.js';

/** Gives a function that runs one round. Each has a process, so neither collects the other's garbage. */
async function startLimiter(bench: Bench, job: Job) {
  const child = fork(join(import.meta.dirname, 'harness/limiter-process.ts'), [
    JSON.stringify(job),
  ]);
  bench.defer(() => child.kill('SIGKILL'));
  const died = once(child, 'exit').then(() => [undefined]);
  const heard = async () => {
    const [message] = await Promise.race([once(child, 'message'), died]);
    if (!message) throw new Error(`The process of ${job.contender} has died.`);
    return message;
  };
  await heard();
  return (): Promise<Result> => {
    child.send('go');
    return heard();
  };
}

export default {
  title: 'deciding and charging in process, beside rate-limiter-flexible in memory: 100,000 users',
  async run(bench) {
    const { fleet, master } = await startMaster(bench);
    const job = {
      users: bench.size(100_000, 1000),
      durationMs: bench.size(2000, 300),
      requestBytes: KIB,
      limitBytes: LIMIT_BYTES,
    };
    const moved = new Moved(bench);

    async function weir(contender: Job['contender']) {
      const { configFile } = await fleet.agent(master, { start: false, config: 'log_level warn' });
      const round = await startLimiter(bench, { ...job, contender, configFile });
      const counted = async () => {
        const { requests, perSecond } = await round();
        moved.bytes += requests * KIB;
        // Reports still on their way would take their time from the peer's round.
        await master.usedOnce(moved.bytes, null);
        return perSecond;
      };
      await counted();
      return counted;
    }

    async function peer(contender: Job['contender']) {
      const round = await startLimiter(bench, { ...job, contender });
      return async () => (await round()).perSecond;
    }

    const { consume, union, bare, transfer } = await bench.warmRounds(
      {
        union: await peer('union'),
        consume: await weir('consume'),
        bare: await peer('bare'),
        transfer: await weir('transfer'),
      },
      7,
    );
    bench.figure("the library's consume", consume, 'requests/s');
    bench.figure('a union of three limiters', union, 'requests/s');
    bench.ratio('consume / the union', consume, union, { atLeast: 5 });
    bench.figure('three bare limiters', bare, 'requests/s');
    bench.ratio('consume / the bare limiters', consume, bare, { atLeast: 5 });
    bench.figure('a transfer: admit, spend and finish', transfer, 'requests/s');
    bench.ratio('a transfer / the union', transfer, union);
    bench.ratio('a transfer / the bare limiters', transfer, bare, { atLeast: 2 });
    await moved.checkLedger(master);
  },
} satisfies Benchmark;
