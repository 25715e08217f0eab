import type { AccountAnswer, Page } from '../../master/admin/answers.js';
import { Fleet } from '../support/fleet.js';
import { seedAccounts } from './harness/accounts.js';
import type { Benchmark } from './harness/bench.js';
import { timedMs } from './harness/gauges.js';

const PAGE = 50;

export default {
  title: 'pages of the list of a million accounts',
  async run(bench) {
    const count = bench.size(1_000_000, 20_000);
    const fleet = new Fleet();
    bench.defer(() => fleet.close());
    const master = await fleet.master({ rules: '* * CHECK 0 1h - - -', start: false });
    seedAccounts(master, count);
    await master.start();
    for (const plan of ['usual', 'rare'])
      await master.send('PUT', `plans/${plan}`, { total: '1t' });

    const page = (query: string, wanted?: number) => () =>
      timedMs(async () => {
        const { items } = await master.api<Page<AccountAnswer>>(`accounts?limit=${PAGE}&${query}`);
        if (items.length !== (wanted ?? items.length))
          throw new Error(`${query}: ${items.length} accounts`);
      });
    const from = (sort: string, value: unknown, row: number) =>
      `sort=${sort}&cursor=${Buffer.from(JSON.stringify({ sort, value, row })).toString('base64url')}`;
    const answers = await bench.rounds({
      'the first page': page('', PAGE),
      'a page near the end': page(from('name', 'customer99', 0), PAGE),
      'deep among equal values': page(from('used', 0, count - 1000), PAGE),
      'the heaviest users': page('sort=-used', PAGE),
      'suspended, by end date': page('state=suspended&sort=expires', PAGE),
      'active, by last use': page('state=active&sort=-last_seen', PAGE),
      'a rare plan, by usage': page('plan=rare&sort=used', Math.min(PAGE, count / 1000)),
      'search, one match': page(`q=mail${count - 1}@&sort=-used`, 1),
      'search, no match': page('q=nobody', 0),
      'search, matches at the end': page('q=customer9', PAGE),
      'expired, latest end first': page('state=expired&sort=-expires', PAGE),
    });
    for (const [label, samples] of Object.entries(answers))
      bench.figure(label, samples, 'ms', { atMost: 200 });
  },
} satisfies Benchmark;
