import { once } from 'node:events';
import { connect, createServer, type Socket } from 'node:net';
import { MAX_LOCAL_COUNTERS } from '../../local/grants/counter-table.js';
import { KIB } from '../../shared/bytes.js';
import { inPieces } from '../../shared/collections.js';
import { freePort } from '../support/ports.js';
import type { Bench, Benchmark } from './harness/bench.js';
import { freeAddress, Moved, startMaster, startSite } from './harness/edge.js';
import { metric, peakMib } from './harness/gauges.js';

const ECHO = Buffer.alloc(32 * KIB);

/** Requests that number their users from `first`, up to `users` and round again. */
function fromUser(first: number, users: number) {
  // The UID is as long as a UUID, and lies in a target of 1 KiB.
  return `local user, filler = ${first}, string.rep("x", 970)
    function request()
      user = (user + 1) % ${users}
      return wrk.format(nil, string.format("%s?uid=%036d&q=%s", wrk.path, user, filler))
    end`;
}

/** A new master, and a new agent with a reverse_proxy. */
async function startEdge(bench: Bench, site: string) {
  const { fleet, master } = await startMaster(bench);
  const address = await freeAddress();
  const config = `master_timeout 1\nreverse_proxy ${address} ${site} uid=query:uid`;
  const agent = await fleet.agent(master, { config });
  const moved = new Moved(bench);
  /** At least so many requests, from `users` in turn. */
  const serve = async (requests: number, users = 2 ** 30) => {
    for (let next = 0; moved.bytes < requests * KIB;) {
      const load = { connections: 256, seconds: 2, script: fromUser(next, users) };
      const served = await moved.wrk(`http://${address}/small`, KIB, load);
      next += served.requests + served.abandoned;
    }
  };
  return { fleet, master, agent, moved, serve };
}

async function activeUsers(bench: Bench, site: string) {
  const users = bench.size(100_000, 1000);
  const { fleet, master, agent, moved, serve } = await startEdge(bench, site);
  await serve(2 * users, users);
  const active = await metric(agent, 'weir_agent_counters_in_memory');
  if (active < 0.99 * users) throw new Error(`Only ${active} users got a turn.`);
  bench.figure(`${users} active users`, [peakMib(agent)], 'MiB', { atMost: 200 });
  await moved.checkLedger(master);
  await fleet.close();
}

async function flood(bench: Bench, site: string, link: 'linked' | 'away') {
  const { fleet, master, agent, moved, serve } = await startEdge(bench, site);
  if (link === 'away') await master.stop();
  await serve(bench.size(300_000, 1000));
  const label = `${moved.bytes / KIB} new users, master ${link}`;
  bench.figure(label, [peakMib(agent)], 'MiB', { atMost: 300 });
  const counters = [await metric(agent, 'weir_agent_counters_in_memory')];
  bench.figure('counters in memory', counters, 'counters', { atMost: MAX_LOCAL_COUNTERS });
  if (link === 'away') await master.start();
  await moved.checkLedger(master);
  await fleet.close();
}

function echo(socket: Socket) {
  return new Promise<void>((resolve, reject) => {
    let left = ECHO.length;
    const closed = () => reject(new Error('A tunnel was closed.'));
    const received = ({ length }: Buffer) => {
      if ((left -= length) > 0) return;
      socket.off('data', received).off('close', closed);
      resolve();
    };
    socket.on('data', received).on('close', closed).write(ECHO);
  });
}

async function tunnels(bench: Bench) {
  const [count, echoPort, port] = [bench.size(5000, 100), await freePort(), await freePort()];
  const server = createServer((socket) => socket.on('error', () => {}).pipe(socket));
  await once(server.listen(echoPort, '127.0.0.1'), 'listening');
  bench.defer(() => server.close());
  const { fleet, master } = await startMaster(bench);
  const config = `tcp_proxy 127.0.0.1:${port} 127.0.0.1:${echoPort}`;
  const agent = await fleet.agent(master, { config });

  const moved = new Moved(bench);
  const sockets: Socket[] = [];
  bench.defer(() => sockets.forEach((socket) => socket.destroy()));
  const echoAll = async (some: Socket[]) => {
    await Promise.all(some.map(echo));
    moved.bytes += 2 * ECHO.length * some.length;
  };
  // A hundred at a time fit into any listener's backlog.
  for (const batch of inPieces(Array.from({ length: count }), 100)) {
    const opened = batch.map(() => connect(port, '127.0.0.1').on('error', () => {}));
    sockets.push(...opened);
    await echoAll(opened);
  }
  for (let round = 0; round < 5; round++) await echoAll(sockets);
  bench.figure(`${count} open tunnels, all echoing`, [peakMib(agent)], 'MiB', { atMost: 300 });
  await moved.checkLedger(master);
  await fleet.close();
}

export default {
  title: "an agent's peak resident memory",
  needs: ['nginx', 'wrk'],
  async run(bench) {
    const site = await startSite(bench, { small: KIB });
    await activeUsers(bench, site);
    await tunnels(bench);
    await flood(bench, site, 'linked');
    await flood(bench, site, 'away');
  },
} satisfies Benchmark;
