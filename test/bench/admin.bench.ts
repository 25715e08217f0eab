import { setTimeout as pause } from 'node:timers/promises';
import type { SearchResult, TopList } from '../../master/admin/answers.js';
import { Fleet, type Master } from '../support/fleet.js';
import { run } from '../support/process.js';
import { numbered, seedMaster } from '../support/seed.js';
import type { Benchmark } from './harness/bench.js';
import { timedMs } from './harness/gauges.js';
import { grantWaitsMs } from './harness/grant-waits.js';

function check(what: string, found: unknown, wanted: unknown) {
  if (found !== wanted) throw new Error(`${what}: ${found}, and not ${wanted}`);
}

/** In processes of their own, so that reading the export does not delay the probes here. */
async function exportedRows(master: Master) {
  const script = 'curl -fsS --noproxy "*" -H "Authorization: Bearer $1" "$2" | wc -l';
  const url = `${master.url}/api/history.csv?by=month`;
  return Number((await run('sh', ['-c', script, 'sh', master.token, url])).stdout) - 1;
}

export default {
  title: 'search, top lists and an export with a million users',
  needs: ['curl'],
  async run(bench) {
    const uids = numbered(bench.size(1_000_000, 20_000));
    const fleet = new Fleet();
    bench.defer(() => fleet.close());
    const master = await fleet.master({ rules: '* * CHECK 0 1h 10g - -', start: false });
    // A prime stride gives each user another amount, in no order.
    const down = (i: number) => 1 + ((i * 7919) % uids.length);
    seedMaster(master, [{ uids, down }]);
    await master.start();
    const agent = await fleet.agent(master);

    const search = (q: string, wanted: number) => () =>
      timedMs(async () => {
        const { items } = await master.api<SearchResult>(`search?q=${q}`);
        check(`matches of ${q}`, items.length, wanted);
      });
    const top = (of: string, wanted: number) => () =>
      timedMs(async () => {
        const { items } = await master.api<TopList>(`top?of=${of}`);
        check(`the first of the ${of}`, items[0].bytes, wanted);
      });
    const answers = await bench.rounds(
      {
        'search, a common beginning': search('user-001', 20),
        'search, a part of one UID': search(uids.at(-1)!.slice(3), 1),
        'search, no match': search('nobody', 0),
        'top users': top('users', uids.length),
        'top units': top('units', (uids.length * (uids.length + 1)) / 2),
      },
      9,
    );
    for (const [label, samples] of Object.entries(answers)) {
      bench.figure(label, samples, 'ms', { atMost: 200 });
    }

    const exportsMs: number[] = [];
    const exportAll = async () => check('exported rows', await exportedRows(master), uids.length);
    const { idle, busy } = await bench.rounds({
      idle: () => grantWaitsMs(agent, pause(bench.size(3000, 500))),
      busy: () =>
        grantWaitsMs(
          agent,
          timedMs(exportAll).then((ms) => exportsMs.push(ms)),
        ),
    });
    const rates = exportsMs.map((ms) => (uids.length * 1000) / ms);
    const [idleP99, busyP99] = [idle, busy].map((rounds) => rounds.map(({ p99 }) => p99));
    const longest = busy.map((round) => round.longest);
    bench.figure('export as CSV', rates, 'rows/s');
    bench.figure("a new user's first request, p99, idle", idleP99, 'ms');
    bench.figure('the same during an export', busyP99, 'ms');
    bench.ratio('during an export / idle', busyP99, idleP99);
    bench.figure('the longest during an export', longest, 'ms', { atMost: 100 });
  },
} satisfies Benchmark;
