// Holds this release to what each earlier one left on disk and said on the wire. If one of these
// fails, add a migration or a protocol version. Record again only what was never published.
import { appendFileSync, cpSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { inflateRawSync } from 'node:zlib';
import { describe, expect, test, vi } from 'vitest';
import { MIB } from '../../shared/bytes.js';
import { FIXTURES, RELEASES, saidIn } from '../fixtures/releases.js';
import { greet, proofOf } from '../fixtures/greetings.js';
import * as setting from '../fixtures/setting.js';
import { cluster } from '../support/cluster.js';
import { clockAt } from '../support/date.js';
import { type Fleet } from '../support/fleet.js';
import { ROOT } from '../support/tree.js';
import { until } from '../support/wait.js';

vi.setConfig({ testTimeout: 180_000 });

function makeMaster(fleet: Fleet, time: string, more = '') {
  const config = `${setting.MASTER_CONFIG}\n${more}`;
  return fleet.master({ rules: setting.RULES, config, nodeArgs: clockAt(time), start: false });
}

async function copiesOf(release: string, time: string) {
  const fleet = cluster();
  const master = await makeMaster(fleet, time);
  const options = { name: setting.AGENT_NAME, config: setting.AGENT_CONFIG, start: false };
  const agent = await fleet.agent(master, { ...options, nodeArgs: clockAt(time) });
  const log = join(agent.dir, 'access.log');
  const places = { 'weir.db': master.dbFile, 'agent.db': agent.dbFile, 'access.log': log };
  for (const [name, place] of Object.entries(places)) cpSync(join(FIXTURES, release, name), place);
  const history = async (by: string) => {
    // The command reads every page. On a busy machine the API's first page may be short.
    const args = ['--by', by, '--uid', 'ann', '--from', '2027-01', '--to', '2027-02', '--json'];
    const items = JSON.parse((await master.cli('history', ...args)).stdout);
    return items.map(({ period, down, up }) => [period, down, up]);
  };
  return { master, agent, log, history };
}

/** How answers are batched is free, and so are the time, a grant's size and the compression. */
function meaningOf(line: string) {
  const message = JSON.parse(line, (key, value) => {
    if (key === 'data') return inflateRawSync(Buffer.from(value, 'base64')).toString();
    if (key === 'left') return value.map((bytes: unknown) => typeof bytes);
    return key === 'nowMs' || key === 'bytes' ? typeof value : value;
  });
  if (message.type !== 'answers') return [message];
  return message.items.map((item: object) => ({ ...item, nowMs: message.nowMs }));
}

test('this release has been recorded', () => {
  const { version } = JSON.parse(readFileSync(join(ROOT, 'package.json'), 'utf8'));
  expect(RELEASES, 'run "npm run fixtures"').toContain(version);
});

describe.each(RELEASES)('from release %s', (release) => {
  test("a master's database has its counters, history, top-up and reset", async () => {
    const { master, history } = await copiesOf(release, '2027-02-10T10:20:00Z');
    await master.start();
    expect(await master.counter('ann')).toMatchObject({
      month: { used: 30_000, limit: 2 * MIB, resets_at: '2027-02-28T23:00:00Z' },
      day: { used: 28_000 },
      quarter: { used: 24_000 },
    });
    expect([await master.used('bob'), await master.used(null)]).toEqual([50, 30_850]);
    expect(await master.used('Zoë', '*.shop')).toBe(900);
    expect(await history('day')).toEqual([
      ['2027-01-20', 1000, 0],
      ['2027-02-09', 1500, 500],
      ['2027-02-10', 28_000, 0],
    ]);
    expect(await master.api('audit')).toMatchObject({
      items: [{ id: 'order-1' }, { id: 'pardon', note: 'a mistake' }],
    });
    const again = { uid: 'ann', unit: '*', bytes: '1m', id: 'order-1' };
    expect(await master.api('topup', again)).toMatchObject({ repeated: true });
  });

  test("an agent's state has its rules, and each of its bytes counts once", async () => {
    const { master, agent, log, history } = await copiesOf(release, '2027-02-10T10:35:00Z');
    await agent.start();
    expect((await agent.check('eve')).status).toBe(403);
    await agent.use('ann', 8000, { id: 'once' });
    appendFileSync(log, readFileSync(log, 'utf8').replace(' 300 ', ' 7 '));
    await master.start();
    await agent.use('last', 1);
    expect(await master.usedOnce(1, 'last')).toBe(1);
    expect(await master.usedOnce(307, 'carol')).toBe(307);
    expect(await master.usedOnce(126_000, 'ann')).toBe(126_000);
    // They belong to the quarter in which they moved.
    expect((await master.counter('ann'))!.quarter.used).toBe(0);
    expect((await history('quarter')).at(-1)).toEqual([expect.any(String), 120_000, 0]);
  });

  test('an agent is let in, understood, and answered in words that it knows', async () => {
    const master = await makeMaster(cluster(), setting.LAST_TIME, 'secret_file secret');
    writeFileSync(join(master.dir, 'secret'), setting.SECRET);
    await master.start();
    const [challenge, hello, , ...rest] = saidIn(release, 'conversation.jsonl');
    // Since 0.3.0 a link with a secret is encrypted, so the recording was made without one.
    const encrypted = hello.message.proof === undefined;
    if (!encrypted) {
      expect(proofOf('caller', challenge.message, hello.message)).toBe(hello.message.proof);
    }

    const heard: { type?: string }[] = [];
    const link = await greet(master.port, hello.message, encrypted, (text) =>
      heard.push(...meaningOf(text)),
    );
    const hear = async (type: string | undefined) => {
      await until(`a ${type}`, () => heard.some((one) => one.type === type));
      const place = heard.findIndex((one) => one.type === type);
      return heard.splice(place, 1)[0];
    };
    expect(await hear(undefined)).toMatchObject({ proof: link.serverProof });

    for (const { by, message } of rest) {
      const text = JSON.stringify(message);
      if (by === 'agent') link.send(text);
      else for (const one of meaningOf(text)) expect(await hear(one.type)).toMatchObject(one);
    }
    expect(await link.closed).toBe('it has stopped');
    expect([await master.used('ann'), await master.used('Zoë', '*.shop')]).toEqual([770, 2000]);
  });
});
