import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { KIB } from '../../shared/bytes.js';
import { sum } from '../../shared/collections.js';
import type { Agent } from '../support/fleet.js';
import { freePort } from '../support/ports.js';
import { untilWorkers, workerPids } from '../support/workers.js';
import type { Benchmark } from './harness/bench.js';
import { Moved, startMaster, startSite } from './harness/edge.js';
import { overNewTls } from './harness/light-tls.js';
import { output } from './harness/wrk.js';

const CLIENTS = 16;
/**
 * The clients and the site share the cores with the agent, and with usual keys they take a fifth to
 * a third of them. Only the first key leaves nearly all the work to the agent, so it has the target.
 */
const KEY_BITS = [8192, 4096, 2048];

/** The processor time so far of each worker, and of the machine. Linux counts in 10 ms. */
function cpuMs(agent: Agent) {
  const workers = workerPids(agent).map((pid) => {
    const fields = readFileSync(`/proc/${pid}/stat`, 'utf8').split(') ').at(-1)!.split(' ');
    return 10 * (Number(fields[11]) + Number(fields[12]));
  });
  const times = readFileSync('/proc/stat', 'utf8').match(/\d+/g)!.map(Number);
  const [user, nice, system, , , irq, softIrq] = times;
  return { workers, machine: 10 * sum([user, nice, system, irq, softIrq]) };
}

/** The pages of Node's own program file are in memory once, however many processes there are. */
function ownPeakMib(pid: number) {
  const status = readFileSync(`/proc/${pid}/status`, 'utf8');
  const mib = (field: string) => Number(RegExp(`${field}:\\s+(\\d+) kB`).exec(status)![1]) / KIB;
  return mib('VmHWM') - mib('RssFile');
}

export default {
  title: 'worker_threads 2 beside 1: TLS handshakes and memory',
  needs: ['nginx', 'openssl'],
  async run(bench) {
    const site = await startSite(bench, { small: KIB });
    const { fleet, master } = await startMaster(bench);
    const dir = bench.scratch();
    const fileOf = (bits: number, kind: string) => join(dir, `${bits}.${kind}`);
    for (const bits of KEY_BITS) {
      const files = ['-out', fileOf(bits, 'crt'), '-keyout', fileOf(bits, 'key')];
      const request = `req -x509 -nodes -subj /CN=localhost -newkey rsa:${bits}`;
      await output('openssl', [...request.split(' '), ...files]);
    }

    async function start(workers: number) {
      const ports = await Promise.all(KEY_BITS.map(() => freePort()));
      const proxies = KEY_BITS.map((bits, i) => {
        const files = `cert=${fileOf(bits, 'crt')} key=${fileOf(bits, 'key')}`;
        return `reverse_proxy 127.0.0.1:${ports[i]} ${site} uid=query:uid ${files}`;
      });
      const config = [`worker_threads ${workers}`, ...proxies].join('\n');
      const agent = await fleet.agent(master, { config });
      await untilWorkers(agent, workers);
      return { agent, ports };
    }
    const [one, two] = [await start(1), await start(2)];
    const moved = new Moved(bench);

    async function handshakes({ agent, ports }: typeof one, key: number, seconds: number) {
      const [before, startMs] = [cpuMs(agent), performance.now()];
      let count = 0;
      const client = async (_: unknown, user: number) => {
        const request = `GET /small?uid=user${user} HTTP/1.1\r\nHost: a\r\nConnection: close\r\n\r\n`;
        for (; performance.now() < startMs + 1000 * seconds; count++) {
          const response = await overNewTls(ports[key], request);
          if (!response.startsWith('HTTP/1.1 200')) throw new Error(`Not served: ${response}`);
        }
      };
      await Promise.all(Array.from({ length: CLIENTS }, client));
      const [after, elapsedMs] = [cpuMs(agent), performance.now() - startMs];
      const workersMs = after.workers.map((ms, i) => ms - before.workers[i]);
      moved.bytes += count * KIB;
      return {
        perSecond: (1000 * count) / elapsedMs,
        msEach: sum(workersMs) / count,
        agentPercent: (100 * sum(workersMs)) / (after.machine - before.machine),
        busiestPercent: (100 * Math.max(...workersMs)) / sum(workersMs),
      };
    }
    for (const [key, bits] of KEY_BITS.entries()) {
      const contenders = (seconds: number) => ({
        one: () => handshakes(one, key, bench.size(seconds, 1)),
        two: () => handshakes(two, key, bench.size(seconds, 1)),
      });
      // A slow handshake gives the compiler few calls, and each worker of two gets only half.
      await bench.rounds(contenders(bits > 2048 ? 4 : 2), 1);
      const rounds = await bench.rounds(contenders(2), 5);
      const each = (name: 'one' | 'two', field: keyof (typeof rounds.one)[0]) =>
        rounds[name].map((round) => round[field]);
      for (const name of ['one', 'two'] as const) {
        bench.figure(`RSA ${bits}, workers: ${name}`, each(name, 'perSecond'), 'handshakes/s');
        bench.figure("  the agent's processor time", each(name, 'msEach'), 'ms each');
        bench.figure("  its share of the machine's", each(name, 'agentPercent'), '%');
      }
      bench.figure("  the busier worker's part of that", each('two', 'busiestPercent'), '%');
      const target = key === 0 ? { atLeast: 1.5 } : undefined;
      bench.ratio(`RSA ${bits}`, each('two', 'perSecond'), each('one', 'perSecond'), target);
    }

    const [first, second] = workerPids(two.agent).map(ownPeakMib);
    const supervisor = ownPeakMib(two.agent.child.process.pid!);
    const addedMib = first + second + supervisor - ownPeakMib(one.agent.child.process.pid!);
    bench.figure("the second worker's peak memory", [second], 'MiB', { atMost: 100 });
    bench.figure("the supervisor's", [supervisor], 'MiB');
    bench.figure('all that two workers add to one', [addedMib], 'MiB', { atMost: 100 });
    await moved.checkLedger(master);
  },
} satisfies Benchmark;
