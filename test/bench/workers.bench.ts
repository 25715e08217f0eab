import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { KIB } from '../../shared/bytes.js';
import type { Agent } from '../support/fleet.js';
import { untilWorkers, workerPids } from '../support/workers.js';
import type { Benchmark } from './harness/bench.js';
import { freeAddress, Moved, startMaster, startSite } from './harness/edge.js';
import { timedMs } from './harness/gauges.js';
import { each, fromUsers, output, wrk } from './harness/wrk.js';

const CLIENTS = 8;
/** Reading the system's certificates would take each client as long as dozens of handshakes. */
const NO_AUTHORITIES = ['-no-CAfile', '-no-CApath', '-no-CAstore'];
/** The clients share the cores with the agent. The larger key makes their part of the work small. */
const KEY_BITS = [4096, 2048];

/** The processor time of each worker so far. Linux counts it in hundredths of a second. */
function cpuMs(agent: Agent) {
  return workerPids(agent).map((pid) => {
    const fields = readFileSync(`/proc/${pid}/stat`, 'utf8').split(') ').at(-1)!.split(' ');
    return 10 * (Number(fields[11]) + Number(fields[12]));
  });
}

export default {
  title: 'worker_threads 2 beside 1: TLS handshakes, checks and memory',
  needs: ['nginx', 'openssl', 'wrk'],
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
      const addresses = await Promise.all(KEY_BITS.map(freeAddress));
      const proxies = KEY_BITS.map((bits, i) => {
        const files = `cert=${fileOf(bits, 'crt')} key=${fileOf(bits, 'key')}`;
        return `reverse_proxy ${addresses[i]} ${site} uid=query:uid ${files}`;
      });
      const config = [`worker_threads ${workers}`, ...proxies].join('\n');
      const agent = await fleet.agent(master, { config });
      await untilWorkers(agent, workers);
      return { agent, addresses };
    }
    const [one, two] = [await start(1), await start(2)];
    // s_time goes on to the end of the next whole second.
    const seconds = bench.size(2, 1);
    const moved = new Moved(bench);

    async function handshakes(address: string) {
      const client = async (_: unknown, user: number) => {
        const options = `-new -connect ${address} -www /small?uid=user${user} -time ${seconds}`;
        const text = await output('openssl', ['s_time', ...NO_AUTHORITIES, ...options.split(' ')]);
        return Number(/(\d+) connections in \d+ real/.exec(text)![1]);
      };
      let count = 0;
      const ms = await timedMs(async () => {
        const counts = await Promise.all(Array.from({ length: CLIENTS }, client));
        count = counts.reduce((sum, one) => sum + one);
      });
      moved.bytes += count * KIB;
      return count / (ms / 1000);
    }
    for (const [i, bits] of KEY_BITS.entries()) {
      const rates = await bench.warmRounds(
        { one: () => handshakes(one.addresses[i]), two: () => handshakes(two.addresses[i]) },
        3,
      );
      bench.figure(`RSA ${bits}, one worker`, rates.one, 'handshakes/s');
      bench.figure(`RSA ${bits}, two workers`, rates.two, 'handshakes/s');
      bench.ratio(`RSA ${bits}`, rates.two, rates.one, i === 0 ? { atLeast: 1.5 } : undefined);
    }

    async function checks(agent: Agent) {
      const [beforeMs] = cpuMs(agent);
      const script = fromUsers(1000).replace('"?uid=', '"&uid=');
      const load = { connections: 64, seconds: bench.size(2, 1), script };
      const served = await wrk(bench, `${agent.url}/check?dst=site.example`, load);
      return { ...served, firstUs: (1000 * (cpuMs(agent)[0] - beforeMs)) / served.requests };
    }
    const api = await bench.warmRounds(
      { one: () => checks(one.agent), two: () => checks(two.agent) },
      3,
    );
    bench.ratio('GET /check', each(api.two, 'perSecond'), each(api.one, 'perSecond'));
    bench.figure('time of the first worker, alone', each(api.one, 'firstUs'), 'µs a check');
    bench.figure('time of the first worker, of two', each(api.two, 'firstUs'), 'µs a check');

    const status = readFileSync(`/proc/${workerPids(two.agent)[1]}/status`, 'utf8');
    const mib = (field: string) => Number(RegExp(`${field}:\\s+(\\d+) kB`).exec(status)![1]) / KIB;
    bench.figure('peak resident size of the second worker', [mib('VmHWM')], 'MiB');
    // The pages of Node's own program file are in memory once, however many workers there are.
    const addedMib = mib('VmHWM') - mib('RssFile');
    bench.figure('the same without files that all share', [addedMib], 'MiB', { atMost: 100 });
    await moved.checkLedger(master);
  },
} satisfies Benchmark;
