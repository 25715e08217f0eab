import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { status } from '@grpc/grpc-js';
import { describe, expect, onTestFinished, test } from 'vitest';
import { denied, NO_MASTER } from '../../../local/agent/refusals.js';
import type { FrontEnd } from '../../../local/front-ends/front-end.js';
import { startXray } from '../../../local/front-ends/xray/poller.js';
import { runOf, type Sighting } from '../../../local/front-ends/xray/run.js';
import type { Refusal } from '../../../local/gate.js';
import { QUOTA_SPENT } from '../../support/quota-gate.js';
import { PASS, recordingContext } from '../../support/recording-gate.js';
import { scratch } from '../../support/scratch.js';
import { until } from '../../support/wait.js';
import { MockApi, type MockUser, type Program } from '../../support/xray-api.js';

const VLESS: MockUser = { type: 'xray.proxy.vless.Account', account: { 1: 'id' } };
const COUNTED = { statsUserUplink: true, statsUserDownlink: true };

/** The file lists `client` as ann in the inbound `in`, and the program has her as `user`. */
async function rig(
  program: Program,
  { protocol = 'vless', client = { id: 'id' } as object, settings = {}, user = VLESS } = {},
) {
  const api = await new MockApi(program).start();
  api.inbounds.set('in', [['ann', user]]);
  const file = join(scratch(), 'config.json');
  const json = {
    api: {
      tag: 'api',
      listen: `127.0.0.1:${api.port}`,
      services: ['StatsService', 'HandlerService'],
    },
    stats: {},
    policy: { levels: { 0: COUNTED, 3: COUNTED } },
    inbounds: [
      { tag: 'in', protocol, settings: { ...settings, clients: [{ email: 'ann', ...client }] } },
    ],
  };
  writeFileSync(file, JSON.stringify(json));
  const context = recordingContext();
  const { gate } = context;
  const refused = new Map<string, Refusal>();
  gate.decide = ({ uid }) => refused.get(uid!) ?? PASS;
  const apiOwners = new Map<string, string>();
  let poller: FrontEnd | undefined;
  const stop = () => poller?.close(0);
  onTestFinished(stop);
  const polled = async (times = 2) => {
    const wanted = api.polls + times;
    await until('a poll', () => api.polls >= wanted);
  };
  return {
    ...{ api, context, apiOwners, gate, refused, file, json, stop, polled },
    async start() {
      await stop();
      poller = await startXray({ file, dst: 'xray' }, context, apiOwners);
      await polled(3);
    },
    has: (count: number, tag = 'in') =>
      until(`${count} users in ${tag}`, () => api.inbounds.get(tag)!.length === count),
    charged: () => gate.charges.reduce((sum, { down, up }) => sum + down + up, 0),
    warns: (text: string) =>
      until(text, () => (context.pass(2000), [...gate.warnings.values()].join().includes(text))),
  };
}

test.each<[Program, string, object, object, string, MockUser['account']]>([
  ['V2Ray 5', 'vmess', { id: 'u', alterId: 4 }, {}, 'v2ray.core.proxy.vmess', { 1: 'u', 2: 4 }],
  ['older Xray', 'vmess', { id: 'u', alterId: 4 }, {}, 'xray.proxy.vmess', { 1: 'u' }],
  ['older Xray', 'vless', { id: 'u' }, { flow: 'f' }, 'xray.proxy.vless', { 1: 'u', 2: 'f' }],
  ['older Xray', 'trojan', { password: 'pä' }, {}, 'xray.proxy.trojan', { 1: 'pä' }],
  ['older Xray', 'hysteria', { auth: 'p' }, {}, 'xray.proxy.hysteria.account', { 1: 'p' }],
  [
    'older Xray',
    'shadowsocks',
    { password: 'p', method: 'XChaCha20-Poly1305' },
    {},
    'xray.proxy.shadowsocks',
    { 1: 'p', 2: 8 },
  ],
  [
    'older Xray',
    'shadowsocks',
    { password: 'p' },
    { method: '2022-blake3-aes-128-gcm', password: 'server' },
    'xray.proxy.shadowsocks_2022',
    { 1: 'p' },
  ],
])('%s gets a %s user back as the file has it: %j', async (...row) => {
  const [program, protocol, client, settings, type, account] = row;
  const { api, refused, start, has } = await rig(program, {
    protocol,
    client: { ...client, level: 3 },
    settings,
  });
  refused.set('ann', NO_MASTER);
  await start();
  await has(0);
  refused.clear();
  api.move('ann', 1);
  await has(1);
  expect(api.usersOf('in')).toEqual({ ann: { level: 3, type: `${type}.Account`, account } });
});

test("Xray's users and inbounds that a panel added through the API go out and come back", async () => {
  const { api, refused, start, has } = await rig('Xray');
  const bob = { ...VLESS, level: 2, account: { 1: 'new', 2: 'flow', 8: 5 } };
  api.inbounds.set('added', [['bob', bob]]);
  await start();
  refused.set('bob', QUOTA_SPENT);
  api.move('bob', 10);
  await has(0, 'added');
  // The panel adds him again with another id, and he uses it.
  const changed = { ...bob, account: { ...bob.account, 1: 'newer' } };
  api.inbounds.set('added', [['bob', changed]]);
  api.move('bob', 10);
  await has(0, 'added');
  refused.clear();
  await start();
  await has(1, 'added');
  expect([api.usersOf('added'), api.usersOf('in')]).toEqual([{ bob: changed }, { ann: VLESS }]);
});

test('a user who could not be put back is counted, left in, and warned of', async () => {
  const { api, refused, start, warns, charged } = await rig('V2Ray 5');
  api.inbounds.get('in')!.push(['bob', VLESS]);
  await start();
  refused.set('bob', QUOTA_SPENT);
  api.move('bob', 10);
  await warns('cannot take "bob" out');
  expect([charged(), Object.keys(api.usersOf('in'))]).toEqual([10, ['ann', 'bob']]);
});

test('a user whom the panel had removed is not put back', async () => {
  const { api, refused, start, polled } = await rig('older Xray');
  api.inbounds.set('in', []);
  refused.set('ann', QUOTA_SPENT);
  await start();
  refused.clear();
  await start();
  await polled();
  expect(api.usersOf('in')).toEqual({});
});

test('no user goes before the removal is on disk', async () => {
  const { api, gate, refused, start, warns, has } = await rig('Xray');
  await start();
  const { flush } = gate;
  gate.flush = (done) => done(new Error('disk full'));
  refused.set('ann', QUOTA_SPENT);
  await warns('disk full');
  expect(api.usersOf('in')).toEqual({ ann: VLESS });
  gate.flush = flush;
  await has(0);
});

test('a lost answer to a removal or an addition leaves the user there once', async () => {
  const user = { type: 'xray.proxy.shadowsocks.Account', account: { 1: 'p', 2: 5 } };
  const { api, refused, start, has, polled } = await rig('Xray', { protocol: 'shadowsocks', user });
  api.afterChange = () => {
    throw Object.assign(new Error('lost'), { code: status.UNAVAILABLE });
  };
  await start();
  refused.set('ann', QUOTA_SPENT);
  await has(0);
  refused.clear();
  await has(1);
  await polled(4);
  expect(api.inbounds.get('in')).toEqual([['ann', user]]);
});

test('bytes from before the first contact are not charged, and later ones are, once', async () => {
  const { api, gate, start, stop, polled, charged } = await rig('Xray');
  api.startedMs -= 86_400_000;
  api.move('ann', 2 ** 40, 7);
  gate.ready = false;
  await start();
  api.move('ann', 2 ** 33, 3);
  await polled();
  gate.ready = true;
  await polled();
  expect(gate.charges).toEqual([
    { uid: 'ann', dst: 'xray', down: 2 ** 33, up: 0 },
    { uid: 'ann', dst: 'xray', down: 0, up: 3 },
  ]);
  await stop();
  api.move('ann', 100);
  await start();
  expect(charged()).toBe(2 ** 33 + 103);
});

test("a panel's reset of one counter does not charge the other again", async () => {
  const { api, start, polled, charged } = await rig('Xray');
  await start();
  api.move('ann', 1000, 100);
  await polled();
  api.counters.set('user>>>ann>>>traffic>>>uplink', 5);
  await polled();
  expect(charged()).toBe(1105);
});

test('a restart between two polls is noticed, though the counters are higher', async () => {
  const { api, start, polled, charged } = await rig('Xray');
  api.startedMs -= 50_000;
  await start();
  api.move('ann', 1000);
  await polled();
  api.stop();
  api.startedMs = performance.now();
  api.counters.clear();
  api.move('ann', 1500);
  await api.start();
  await polled();
  expect(charged()).toBe(2500);
});

test('a broken file is warned of, and the last good one stays in force', async () => {
  const { api, refused, file, start, warns, has } = await rig('older Xray');
  await start();
  writeFileSync(file, '{\n"inbounds": [');
  await warns('config.json:2:14: this is not valid JSON');
  refused.set('ann', QUOTA_SPENT);
  await has(0);
  refused.clear();
  await has(1);
  expect(api.usersOf('in')).toEqual({ ann: VLESS });
});

test('a second file that names the same API counts nothing, and is warned of', async () => {
  const { api, context, apiOwners, file, json, start, polled, warns, charged } = await rig('Xray');
  await start();
  writeFileSync(`${file}.copy`, JSON.stringify(json));
  const second = await startXray({ file: `${file}.copy`, dst: 'xray' }, context, apiOwners);
  onTestFinished(() => second.close(0));
  await warns('counted already');
  api.move('ann', 10);
  await polled();
  expect(charged()).toBe(10);
});

test('without live_cut, a denied destination is warned of', async () => {
  const { context, gate, file, json, start } = await rig('Xray');
  const access = `${file}.log`;
  writeFileSync(file, JSON.stringify({ ...json, log: { access } }));
  gate.decide = ({ dst }) => (dst === 'b.example:80' ? denied() : PASS);
  await start();
  writeFileSync(
    access,
    '2026/06/10 12:00:00 from 192.0.2.1:5 accepted tcp:b.example:80 email: ann\n',
  );
  const line = await until('a warning', () => context.logged.find((one) => one.includes('denies')));
  expect(line).toContain('b.example:80');
});

describe('a run of the program', () => {
  const first: Sighting = {
    uptimeSeconds: 60,
    wallMs: 1e12,
    monotonicMs: 8000,
    spreadMs: 1005,
    boot: 'a',
  };
  test.each<[string, Partial<Sighting>, boolean]>([
    ['goes on after a step of the wall clock', { wallMs: 2e12, monotonicMs: 8900 }, true],
    ['goes on after a slow answer', { monotonicMs: 12_000, spreadMs: 5000 }, true],
    ['goes on when only the agent has had a reboot', { boot: 'b', monotonicMs: -5e6 }, true],
    ['is new when it started later, however long it has run', { monotonicMs: 70_000 }, false],
    ['is new after a reboot at the same time since boot', { boot: 'b', wallMs: 1e12 + 9e4 }, false],
    ['is new when its uptime has fallen', { uptimeSeconds: 59 }, false],
  ])('%s', (_, change, same) => {
    const next = runOf({ ...first, uptimeSeconds: 900, ...change }, { id: 'old', sighting: first });
    expect(next.id === 'old').toBe(same);
  });
});
