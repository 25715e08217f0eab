import { once } from 'node:events';
import { get, type IncomingMessage } from 'node:http';
import { join } from 'node:path';
import Sqlite from 'better-sqlite3';
import { expect, onTestFinished, test } from 'vitest';
import type { HistoryRow } from '../../../master/admin/history/history.js';
import { DAY_MS } from '../../../shared/calendar.js';
import { testNowMs } from '../../support/date.js';
import { numbered } from '../../support/seed.js';
import { until } from '../../support/wait.js';
import { allPages, seeded } from './setup.js';

const RULES = '* * CHECK 0 1h - - -';

test("history follows the master's calendar, in every format", async () => {
  const { master } = await seeded(
    RULES,
    [
      { uids: ['ann', '=1+1'], down: 2 ** 32 + 1, up: 1, at: '2025-01-31T15:59:00Z' },
      { uids: ['ann'], down: 20, up: 2, at: '2025-01-31T16:00:00Z' },
      { uids: ['ann'], down: 300, at: '2025-02-02T00:20:00Z', unit: 'a.example' },
    ],
    { timezone: 'Asia/Shanghai', config: 'history_days 0', count: 'download' },
  );
  const rows = async (query: string) =>
    (await allPages<HistoryRow>(master, `history?limit=1&${query}`)).map(
      ({ period, uid, unit, down }) => `${period} ${uid} ${unit} ${down}`,
    );
  expect(await rows('uid=ann')).toEqual([
    '2025-01-31 ann * 4294967297',
    '2025-02-01 ann * 20',
    '2025-02-02 ann a.example 300',
  ]);
  expect(await rows('from=2025-02&to=2025-02-01')).toEqual(['2025-02-01 ann * 20']);
  expect(await rows('by=quarter&unit=a.example')).toEqual([
    '2025-02-02T08:15+08:00 ann a.example 300',
  ]);
  expect(await rows('by=quarter&from=2025-01-31T16:00Z&to=2025-02-01T00:14')).toHaveLength(1);
  expect(await rows('by=month&of=units&to=2025-01')).toEqual(['2025-01 null * 8589934594']);
  expect(await rows('from=1900&to=9999')).toHaveLength(4);

  const cli = async (...args: string[]) =>
    (await master.cli('history', '--by', 'month', '--to', '2025-01', ...args)).stdout;
  expect(await cli('--csv')).toBe(
    'period,starts_at,unit,uid,down,up,charged\r\n' +
      "2025-01,2024-12-31T16:00:00Z,*,'=1+1,4294967297,1,4294967297\r\n" +
      '2025-01,2024-12-31T16:00:00Z,*,ann,4294967297,1,4294967297\r\n',
  );
  expect(JSON.parse(await cli('--json'))).toMatchObject([{ uid: '=1+1' }, { uid: 'ann', up: 1 }]);
  expect(await cli('--totals')).toMatch(/^MONTH .*\n2025-01 +\* +\(total\) +8 GiB +2 B +8 GiB\n$/);
  expect(await cli('--uid', 'nobody')).toBe('No usage in this period.\n');
});

test('an export that nobody reads holds no transaction, and is whole when read', async () => {
  const uids = numbered(40_000, 'u'.repeat(240));
  const { master } = await seeded(RULES, [{ uids, down: 1 }]);
  const headers = { authorization: `Bearer ${master.token}` };
  const request = get(`${master.url}/api/history.csv`, { headers });
  const [response]: IncomingMessage[] = await once(request, 'response');
  await once(response, 'readable');

  await master.api('topup', { unit: '*', bytes: 1 });
  const db = new Sqlite(join(master.dbDir, 'weir.db'));
  onTestFinished(() => void db.close());
  await until('the WAL to empty', () => !db.pragma('wal_checkpoint(TRUNCATE)', { simple: true }));

  const lines = Buffer.concat(await response.toArray())
    .toString()
    .trimEnd()
    .split('\r\n');
  expect(lines.slice(1).map((line) => line.split(',')[3])).toEqual(uids);
});

test('a running master prunes the detail, and keeps the months', async () => {
  const uids = numbered(6000);
  const { master } = await seeded(
    RULES,
    [100, 10, 1].map((days) => ({ uids, down: days, at: testNowMs() - days * DAY_MS })),
    { config: 'history_days 3' },
  );
  const downs = async (by: string) =>
    (await allPages<HistoryRow>(master, `history?by=${by}&uid=${uids.at(-1)}`)).map((r) => r.down);
  await expect.poll(() => downs('day'), { timeout: 30_000 }).toEqual([10, 1]);
  expect(await downs('quarter')).toEqual([1]);
  expect((await downs('month'))[0]).toBe(100);
});
