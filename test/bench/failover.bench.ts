import { Fleet, type Agent, type Master } from '../support/fleet.js';
import { partitionsOf, startMasters, untilBalanced, userIn } from '../support/many-masters.js';
import { Postgres } from '../support/postgres.js';
import { soleMaster, startServers, untilInStep } from '../support/servers.js';
import type { Benchmark } from './harness/bench.js';

const rules = '* * CHECK 0 1h 1g - -';
// With no allowance, only a grant can admit anyone.
const strict = { config: 'outage_allowance 0\nmaster_timeout 30' };

/** The master runs again afterwards. */
async function timeGrants(
  master: Master,
  signal: 'SIGKILL' | 'SIGSTOP',
  agents: Agent[],
  uids: string[],
) {
  master.signal(signal);
  const startMs = performance.now();
  const answers = await Promise.all(agents.map((agent, i) => agent.check(uids[i])));
  const tookMs = performance.now() - startMs;
  if (answers.some(({ status }) => status !== 204)) throw new Error('A request failed');
  if (signal === 'SIGSTOP') master.signal('SIGCONT');
  else await master.kill().then(() => master.start());
  return tookMs;
}

export default {
  title: 'from the loss of the master until both of two agents get a grant for a new user',
  async run(bench) {
    const fleet = new Fleet();
    bench.defer(() => fleet.close());
    const servers = await startServers(fleet, { rules });
    const agents = await Promise.all([0, 1].map(() => fleet.agent(servers, strict)));
    let users = 0;

    async function failOver(signal: 'SIGKILL' | 'SIGSTOP') {
      await untilInStep(servers);
      const master = await soleMaster(servers, agents.length);
      return timeGrants(
        master,
        signal,
        agents,
        agents.map(() => `user-${users++}`),
      );
    }

    const { kill, freeze } = await bench.rounds({
      kill: () => failOver('SIGKILL'),
      freeze: () => failOver('SIGSTOP'),
    });
    bench.figure('after a kill', kill, 'ms', { atMost: 2000 });
    bench.figure('after a freeze', freeze, 'ms', { atMost: 4000 });
    await fleet.close();

    const postgres = await Postgres.start({});
    bench.defer(() => postgres.close());
    const many = new Fleet();
    bench.defer(() => many.close());
    const { config } = await postgres.newLedger();
    const masters = await startMasters(many, 3, { rules, config });
    const theirAgents = await Promise.all([0, 1].map(() => many.agent(masters, strict)));

    async function movePartitions(signal: 'SIGKILL' | 'SIGSTOP') {
      await untilBalanced(masters, theirAgents.length);
      const master = masters[users++ % masters.length];
      const partitions = await partitionsOf(master);
      // The first and the last partition go to different masters.
      const uids = [partitions[0], partitions.at(-1)!].map((one) => userIn(one, `user${users}`));
      return timeGrants(master, signal, theirAgents, uids);
    }

    const moved = await bench.rounds({
      kill: () => movePartitions('SIGKILL'),
      freeze: () => movePartitions('SIGSTOP'),
    });
    bench.figure('after a kill, on PostgreSQL', moved.kill, 'ms', { atMost: 3000 });
    bench.figure('after a freeze, on PostgreSQL', moved.freeze, 'ms', { atMost: 4000 });
  },
} satisfies Benchmark;
