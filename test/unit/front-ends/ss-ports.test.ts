import { createSocket } from 'node:dgram';
import { once } from 'node:events';
import { expect, onTestFinished, test } from 'vitest';
import { NO_MASTER } from '../../../local/agent/refusals.js';
import {
  CommandRefused,
  Manager,
  type PortKey,
} from '../../../local/front-ends/shadowsocks/manager.js';
import { ManagedPorts, QUIET_MS } from '../../../local/front-ends/shadowsocks/ports.js';
import type { Refusal } from '../../../local/gate.js';
import { QUOTA_SPENT } from '../../support/quota-gate.js';
import { PASS, recordingContext } from '../../support/recording-gate.js';

const KEY = { password: 'one', method: 'aes-128-gcm' };

function rig() {
  const context = recordingContext();
  const { gate } = context;
  const keys = new Map<string, PortKey>([
    ['1', KEY],
    ['2', KEY],
  ]);
  const totals = new Map([...keys.keys()].map((port) => [port, 0]));
  const refused = new Map<string, Refusal>();
  gate.decide = ({ uid }) => refused.get(uid!) ?? PASS;
  const manager = {
    snapshot: async () => ({ keys: new Map(keys), totals: new Map(totals) }),
    add: async (port: string, key: PortKey) => void (keys.set(port, key), totals.set(port, 0)),
    remove: async (port: string) => void (keys.delete(port), totals.delete(port)),
  };
  let nowMs = 0;
  const create = () => new ManagedPorts('m', 'ss', manager, context, () => nowMs);
  let ports = create();
  return {
    ...{ gate, keys, totals, refused, manager, logged: context.logged },
    poll: (afterMs = 0) => ((nowMs += afterMs), ports.poll()),
    restart: () => void (ports = create()),
    charged: () => gate.charges.reduce((sum, { down }) => sum + down, 0),
  };
}

test('a port that was spent elsewhere stays until it has told of its last bytes', async () => {
  const { keys, totals, refused, poll, charged, gate } = rig();
  refused.set('1', QUOTA_SPENT).set('2', QUOTA_SPENT);
  await poll();
  expect(keys.size).toBe(2);
  totals.set('1', 70);
  await poll(3000);
  expect([[...keys.keys()], charged()]).toEqual([['2'], 70]);
  await poll(QUIET_MS);
  expect(keys.size).toBe(0);
  expect(gate.checks.every((request) => request.probe)).toBe(true);
});

test('without a master, only a port that goes on moving bytes is closed, and it returns', async () => {
  const { keys, totals, refused, poll } = rig();
  refused.set('1', NO_MASTER).set('2', NO_MASTER);
  totals.set('1', 70);
  await poll();
  await poll(10 * QUIET_MS);
  expect([...keys.keys()]).toEqual(['2']);
  refused.clear();
  await poll();
  expect(keys.get('1')).toEqual(KEY);
});

test('an idle port goes when its account is suspended, and returns with no warning', async () => {
  const { keys, refused, poll, logged } = rig();
  refused.set('1', { ok: false, reason: 'account', status: 403, message: 'Suspended.' });
  await poll();
  await poll(QUIET_MS);
  expect([...keys.keys()]).toEqual(['2']);
  refused.clear();
  await poll();
  expect(keys.get('1')).toEqual(KEY);
  expect(JSON.stringify(logged)).not.toContain('method');
});

test('no port goes before its password is on disk', async () => {
  const { keys, totals, refused, poll, gate } = rig();
  gate.flush = (done) => done(new Error('disk full'));
  refused.set('1', QUOTA_SPENT);
  totals.set('1', 70);
  await expect(poll()).rejects.toThrow('disk full');
  expect(keys.has('1')).toBe(true);
});

test.each(['remove', 'add'] as const)('a crash just after "%s" loses nothing', async (step) => {
  const { keys, totals, refused, poll, manager, restart, charged } = rig();
  const act = manager[step];
  manager[step] = async (port: string, key = KEY) => {
    await act(port, key);
    throw new Error('the answer was lost');
  };
  refused.set('1', QUOTA_SPENT);
  totals.set('1', 70);
  await poll();
  restart();
  refused.clear();
  await poll();
  restart();
  totals.set('1', 100);
  await poll();
  expect([keys.get('1'), totals.get('1'), charged()]).toEqual([KEY, 100, 170]);
});

test('a spent port that someone adds again goes again, and keeps its new password', async () => {
  const { keys, totals, refused, poll, manager } = rig();
  refused.set('1', QUOTA_SPENT);
  totals.set('1', 70);
  await poll();
  await manager.add('1', { ...KEY, password: 'two' });
  await poll(QUIET_MS);
  expect(keys.has('1')).toBe(false);
  refused.clear();
  await poll();
  expect(keys.get('1')?.password).toBe('two');
});

test('a port that is taken is tried again, and holds up no other', async () => {
  const { keys, totals, refused, poll, manager } = rig();
  for (const port of ['1', '2']) {
    refused.set(port, QUOTA_SPENT);
    totals.set(port, 1);
  }
  await poll();
  refused.clear();
  const { add } = manager;
  manager.add = (port, key) =>
    port === '1' ? Promise.reject(new CommandRefused()) : add(port, key);
  expect([(await poll()).length, [...keys.keys()]]).toEqual([1, ['2']]);
  manager.add = add;
  expect([await poll(), keys.size]).toEqual([[], 2]);
});

test('answers in several datagrams are joined, and passwords are not read as JSON', async () => {
  const entry = (port: number, password: string) =>
    `\n\t{"server_port":"${port}","password":"${password}","method":"m"}`;
  const replies: Record<string, string[]> = {
    ping: ['stat: {"1":4294967297}', '"2":7}'],
    list: [`[${entry(1, 'a\\\\b')},`, `${entry(2, 'x"},')}\n]`],
  };
  const socket = createSocket('udp4').on('message', (message, from) => {
    for (const reply of replies[`${message}`]) socket.send(reply, from.port, from.address);
  });
  onTestFinished(() => void socket.close());
  await once(socket.bind(0, '127.0.0.1'), 'listening');
  const manager = new Manager({ host: '127.0.0.1', port: socket.address().port });
  const { totals, keys } = await manager.snapshot();
  expect(Object.fromEntries(totals)).toEqual({ 1: 2 ** 32 + 1, 2: 7 });
  expect([...keys.values()].map(({ password }) => password)).toEqual(['a\\\\b', 'x"},']);
});

/** shadowsocks-rust's manager: compact JSON, a newline after each reply, and no method listed. */
async function rustManager(ports: Map<number, object>, list?: string) {
  const answer = (message: string) => {
    const entries = [...ports];
    if (message === 'ping') return `stat: {${entries.map(([port]) => `"${port}":70`)}}`;
    if (message === 'list') {
      return list ?? JSON.stringify(entries.map(([port, key]) => ({ server_port: port, ...key })));
    }
    const { server_port: port, ...key } = JSON.parse(message.slice(message.indexOf(':') + 1));
    if (message.startsWith('add')) ports.set(port, key);
    else ports.delete(port);
    return 'ok';
  };
  const socket = createSocket('udp4').on('message', (message, from) =>
    socket.send(`${answer(`${message}`)}\n`, from.port, from.address),
  );
  onTestFinished(() => void socket.close());
  await once(socket.bind(0, '127.0.0.1'), 'listening');
  return new Manager({ host: '127.0.0.1', port: socket.address().port });
}

test("shadowsocks-rust's only port is counted and removed, and returns with its users", async () => {
  const key = { password: 'pä"ss\\\n]', users: [{ name: 'zoë', password: 'a2V5' }] };
  const open = new Map<number, object>([[8388, key]]);
  const context = recordingContext();
  const ports = new ManagedPorts('m', 'ss', await rustManager(open), context);
  context.gate.decide = () => QUOTA_SPENT;
  expect([await ports.poll(), open.size]).toEqual([[], 0]);
  expect(context.gate.charges).toEqual([{ uid: '8388', dst: 'ss', down: 70, up: 0 }]);
  context.gate.decide = () => PASS;
  expect([await ports.poll(), [...open]]).toEqual([[], [[8388, key]]]);
  const said = JSON.stringify(context.logged);
  expect(said.match(/does not tell a port's method/g)).toHaveLength(1);
  expect(said).toContain("back with the manager's method");
});

test('a list that cannot be read is an error that quotes no password', async () => {
  const manager = await rustManager(new Map(), '[{"password":secret}]');
  await expect(manager.snapshot()).rejects.toThrow(/^its list of ports is in an unknown form$/);
});
