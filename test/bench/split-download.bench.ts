// aria2 asks for the whole file on its first connection, and hangs up where the next one began.
import { execFileSync } from 'node:child_process';
import { existsSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { freePort } from '../support/ports.js';
import { Child, WEIR } from '../support/process.js';
import { findProgram } from '../support/programs.js';
import { until } from '../support/wait.js';
import { Fleet } from '../support/fleet.js';
import type { Bench, Benchmark } from './harness/bench.js';
import { runNginx, siteFolder } from './harness/edge.js';
import { output } from './harness/wrk.js';

const FILE_BYTES = 20_000_000;
const ONE_WAY_MS = 25;
const MBIT_PER_SECOND = 50;
/** Ethernet, IPv4, and TCP with timestamps. */
const PACKET_HEADER_BYTES = 14 + 20 + 32;
// These addresses exist only inside the namespaces that the benchmark makes.
const [SERVER, CLIENT] = ['192.0.2.1', '192.0.2.2'];

const ip = (...args: string[]) => execFileSync(findProgram('ip')!, args, { encoding: 'utf8' });

/** Two hosts and a link with delay. Gives for each the command that runs a program on it. */
async function makeHosts(bench: Bench) {
  const [server, client] = ['server', 'client'].map((role) => {
    const name = `weir-${process.pid}-${role}`;
    ip('netns', 'add', name);
    bench.defer(() => ip('netns', 'delete', name));
    return name;
  });
  const on = (host: string) => [findProgram('ip')!, 'netns', 'exec', host];
  const start = (...args: string[]) => {
    const [program, ...all] = [...on(server), ...args];
    const child = new Child(program, all);
    bench.defer(() => child.kill());
  };
  // Not every kernel has netem, so a program delays the packets between two tap devices.
  const hub = join(bench.scratch(), 'hub');
  start('vde_switch', '--hub', '--tap', 'near', '--sock', hub);
  await until('the hub', () => existsSync(join(hub, 'ctl')));
  start('wirefilter', '-v', `${hub}:tap://far`, '-d', `${ONE_WAY_MS}`);
  await until('the link', () => ip('-n', server, 'link').includes('far:'));
  ip('-n', server, 'link', 'set', 'far', 'netns', client);
  for (const [host, device, address] of [
    [server, 'near', SERVER],
    [client, 'far', CLIENT],
  ]) {
    ip('-n', host, 'address', 'add', `${address}/24`, 'dev', device);
    for (const name of ['lo', device]) ip('-n', host, 'link', 'set', name, 'up');
  }
  // Unshaped bursts overflow that program, which then drops a third of the packets.
  const shaping = ['tbf', 'rate', `${MBIT_PER_SECOND}mbit`, 'burst', '16k', 'limit', '4m'];
  execFileSync(findProgram('tc')!, [
    '-n',
    server,
    'qdisc',
    'add',
    'dev',
    'near',
    'root',
    ...shaping,
  ]);
  const payloadReceived = () => {
    const { bytes, packets } = JSON.parse(
      ip('-n', client, '-json', '-stats', 'link', 'show', 'far'),
    )[0].stats64.rx;
    return bytes - packets * PACKET_HEADER_BYTES;
  };
  return { onServer: on(server), onClient: on(client), payloadReceived };
}

/** Reads a growing number until it has stood still for `quietMs`. */
async function settled(read: () => number | Promise<number>, quietMs: number) {
  let [value, sinceMs] = [NaN, 0];
  await until('a count to settle', async () => {
    const fresh = await read();
    if (fresh !== value) [value, sinceMs] = [fresh, performance.now()];
    return performance.now() - sinceMs >= quietMs;
  });
  return value;
}

export default {
  title: `20 MB by aria2c -x4, over a link of ${MBIT_PER_SECOND} Mbit/s with a round trip of ${2 * ONE_WAY_MS} ms; needs root`,
  needs: ['nginx', 'aria2c', 'ip', 'tc', 'vde_switch', 'wirefilter'],
  async run(bench) {
    const { onServer, onClient, payloadReceived } = await makeHosts(bench);
    const run = ([program, ...args]: string[]) => output(program, args);
    // A Unix socket is reached from any network namespace.
    const site = `unix:${join(bench.scratch(), 'site.sock')}`;
    await runNginx(
      bench,
      `server { listen ${site}; root ${siteFolder(bench, { file: FILE_BYTES })}; }`,
    );
    const [reverse, tcp] = [`${SERVER}:${await freePort()}`, `${SERVER}:${await freePort()}`];
    const fleet = new Fleet();
    bench.defer(() => fleet.close());
    const master = await fleet.master({ rules: '* * CHECK 0 1h 1t 1t 1t', start: false });
    const config = `reverse_proxy ${reverse} ${site}\ntcp_proxy ${tcp} ${site}`;
    const agent = await fleet.agent(master, { config, start: false });
    for (const daemon of [master, agent]) daemon.spawn(onServer);
    await agent.says('linked to the master');
    await agent.says(`tcp_proxy ${tcp} is listening`);

    const billed = async () => {
      const usage = [process.execPath, WEIR, 'usage', '-c', master.configFile, '--json'];
      const items = JSON.parse(await run([...onServer, ...usage]));
      return items.find(({ uid }: { uid: string }) => uid === CLIENT)?.month.used ?? 0;
    };
    const download = (address: string) => async () => {
      const [billedBefore, crossedBefore] = [await billed(), payloadReceived()];
      const dir = bench.scratch();
      const options = ['--no-conf', '--no-proxy', SERVER, '-q', '-x4', '-k1M', '-d', dir];
      await run([...onClient, 'aria2c', ...options, `http://${address}/file`]);
      if (statSync(join(dir, 'file')).size !== FILE_BYTES) throw new Error('the file is not whole');
      const crossed = (await settled(payloadReceived, 500)) - crossedBefore;
      await until('the bill', async () => (await billed()) - billedBefore >= FILE_BYTES);
      return { crossed, billed: (await settled(billed, 3000)) - billedBefore };
    };
    const results = await bench.rounds({
      reverse_proxy: download(reverse),
      tcp_proxy: download(tcp),
    });
    for (const [name, rounds] of Object.entries(results)) {
      bench.figure(
        `${name}: payload that crossed the link`,
        rounds.map(({ crossed }) => crossed / 1e6),
        'MB',
      );
      bench.figure(
        `${name}: billed`,
        rounds.map(({ billed }) => billed / 1e6),
        'MB',
      );
      const errors = rounds.map(({ billed, crossed }) => 100 * Math.abs(billed / crossed - 1));
      bench.figure(`${name}: the difference`, errors, '%', { atMost: 3 });
    }
  },
} satisfies Benchmark;
