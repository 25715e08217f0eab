import { KIB } from '../../shared/bytes.js';
import { sum } from '../../shared/collections.js';
import { Fleet, type Agent, type Master } from '../support/fleet.js';
import { seedAccounts } from './harness/accounts.js';
import type { Bench, Benchmark } from './harness/bench.js';
import { freeAddress, LIMIT_BYTES, Moved, startSite } from './harness/edge.js';
import { cpuMs, peakMib, timedMs } from './harness/gauges.js';
import { median, percentile } from './harness/statistics.js';
import { each, fromUsers } from './harness/wrk.js';

const RULES = `* * CHECK 0 1h ${LIMIT_BYTES} ${LIMIT_BYTES} ${LIMIT_BYTES}`;
const ACTIVE_USERS = 1000;

async function masterWith(fleet: Fleet, accounts: number) {
  const master = await fleet.master({ rules: RULES, start: false });
  seedAccounts(master, accounts);
  await master.start();
  await master.send('PUT', 'accounts/changing', { total: '1t' });
  return master;
}

/** Each change is timed from the API call until every agent, asked without a pause, decides by it. */
async function timeChanges(bench: Bench, master: Master, agents: Agent[]) {
  const count = bench.size(100, 4);
  const cpuBefore = cpuMs(master.child);
  const times: number[] = [];
  for (let i = 0; i < count; i++) {
    const suspended = i % 2 === 0;
    const follows = async (agent: Agent) => {
      for (;;) {
        const answer = await agent.check('changing');
        await answer.arrayBuffer();
        if (answer.status === (suspended ? 403 : 204)) return;
      }
    };
    const changed = master.send('PATCH', 'accounts/changing', { suspended });
    times.push(await timedMs(() => Promise.all(agents.map(follows))));
    await changed;
  }
  return {
    median: median(times),
    p99: percentile(times, 0.99),
    cpu: (cpuMs(master.child) - cpuBefore) / count,
  };
}

export default {
  title: 'a million accounts: the time of a change, memory, and the cost of a request',
  needs: ['nginx', 'wrk'],
  async run(bench) {
    const fleet = new Fleet();
    bench.defer(() => fleet.close());
    const site = await startSite(bench, { small: KIB });
    const withProxy = async (master: Master) => {
      const address = await freeAddress();
      const agent = await fleet.agent(master, {
        config: `reverse_proxy ${address} ${site} uid=query:uid`,
      });
      return { master, agent, url: `http://${address}/small`, moved: new Moved(bench) };
    };
    const many = await withProxy(await masterWith(fleet, bench.size(1_000_000, 20_000)));
    const few = await withProxy(await masterWith(fleet, 1000));
    const changesOf = async ({ master, agent }: typeof few) => {
      const agents = [agent, await fleet.agent(master)];
      return () => timeChanges(bench, master, agents);
    };
    const { million, thousand } = await bench.warmRounds({
      million: await changesOf(many),
      thousand: await changesOf(few),
    });
    const of = (rounds: typeof million, name: keyof (typeof million)[0]) =>
      rounds.map((round) => round[name]);
    bench.figure('a change reaches two agents, median', of(million, 'median'), 'ms');
    bench.figure('  p99', of(million, 'p99'), 'ms', { atMost: 100 });
    bench.ratio(
      '  its time / that among a thousand accounts',
      of(million, 'median'),
      of(thousand, 'median'),
    );
    bench.figure("  the master's processor time", of(million, 'cpu'), 'ms');
    bench.ratio('  / that among a thousand accounts', of(million, 'cpu'), of(thousand, 'cpu'));
    await Promise.all([few.agent.kill(), few.master.kill()]);

    const names = Array.from({ length: ACTIVE_USERS }, (_, i) => `user${i + 1}`);
    for (const name of names)
      await many.master.send('PUT', `accounts/${name}`, { total: LIMIT_BYTES });
    const none = await withProxy(await fleet.master({ rules: RULES }));
    const load = { connections: 64, seconds: bench.size(2, 1), script: fromUsers(ACTIVE_USERS) };
    const serve =
      ({ moved, url }: typeof none) =>
      () =>
        moved.wrk(url, KIB, load);
    const served = await bench.warmRounds({ accounts: serve(many), plain: serve(none) }, 9);
    bench.figure(
      'reverse_proxy, users with accounts',
      each(served.accounts, 'perSecond'),
      'requests/s',
    );
    bench.ratio(
      '  a request costs, beside one without',
      each(served.plain, 'perSecond'),
      each(served.accounts, 'perSecond'),
      { atMost: 1.1 },
    );
    await many.moved.checkLedger(many.master);
    const used: number[] = [];
    for (const name of names)
      used.push((await many.master.api(`accounts/${name}`)).usage.total.used);
    many.moved.check('accounts', sum(used));

    const active = bench.size(100_000, 2000);
    for (let first = 0; first < active; first += 50) {
      const ask = async (_: unknown, i: number) =>
        (await many.agent.check(`customer${first + i}`)).arrayBuffer();
      await Promise.all(Array.from({ length: 50 }, ask));
    }
    bench.figure(
      `the master's peak, with ${active} accounts in use`,
      [peakMib(many.master)],
      'MiB',
      { atMost: 768 },
    );
    bench.figure("their agent's peak", [peakMib(many.agent)], 'MiB');
  },
} satisfies Benchmark;
