import { describe, expect, it } from 'vitest';
import { ADDRESS_LINGER_MS } from '../../../local/shaping/addresses.js';
import { KEEP_WHOLE_MS } from '../../../local/shaping/held-share.js';
import { EXPIRY_MS } from '../../../shared/shares/coordinator.js';
import { fleetRig, TIMEOUT_MS } from './fleet-rig.js';
import { both, DENIED, rig } from './rig.js';

const ALL = { userRate: both(1e6), requestsPerSecond: 1000, burst: 50, nodelay: true };
const statusesOf = (answers) => answers.map(({ status }) => status);

describe('a user on one agent alone', () => {
  it('waits for one round trip, and then costs no message', () => {
    const { agents, master, run } = fleetRig({ ...ALL, connections: 5, addresses: 5 });
    const first = agents[0].answer({ address: '10.0.0.1' });
    expect(Math.round(first.waitedMs / 50)).toBe(1);
    const { rows } = master;
    for (let i = 2; i <= 5; i++) {
      run(60_000);
      expect(agents[0].ask('admit', { address: `10.0.0.${i}` }).status).toBe(200);
    }
    expect(agents[0].ask('admit', { address: '10.0.0.1' }).status).toBe(429);
    expect(master.rows).toBe(rows);
  });

  it('holds the whole again after moving, and is forgotten in the end', () => {
    const { agents, master, run } = fleetRig({ ...ALL, connections: 3 });
    agents[0].answer().transfer.finish();
    const moved = agents[1].answer();
    run(3000);
    const more = [agents[1].ask('admit'), agents[1].ask('admit')];
    expect(statusesOf([moved, ...more])).toEqual([200, 200, 200]);
    for (const { transfer } of [moved, ...more]) transfer.finish();
    run(KEEP_WHOLE_MS + 5000);
    expect([master.coordinator.holdings, ...agents.map(({ gate }) => gate.size)]).toEqual([
      0, 0, 0, 0,
    ]);
  });
});

describe('connections across agents', () => {
  it('admit exactly the limit when all come at once', () => {
    const { agents, run } = fleetRig({ connections: 7 }, 6);
    const answers = Array.from({ length: 12 }, (_, i) => agents[i % 6].ask('admit'));
    run(1000);
    expect(statusesOf(answers).sort()).toEqual([...Array(7).fill(200), ...Array(5).fill(429)]);
  });

  it('move a slot at once when it is given back', () => {
    const { agents } = fleetRig({ connections: 1, totalConnections: 1 });
    for (let i = 0; i < 9; i++) {
      const open = agents[i % 3].answer();
      expect(open.status).toBe(200);
      expect(agents[(i + 1) % 3].answer().refusal?.message).toBe(
        'Too many connections: the limit for one user is 1 at a time.',
      );
      open.transfer.finish();
    }
  });

  it('cover all UIDs of an account', () => {
    const { agents } = fleetRig({ connections: 1 });
    for (const { inner } of agents) inner.accounts.set('ann', 'id1').set('phone', 'id1');
    const asks = [
      [0, 'ann'],
      [0, 'phone'],
      [1, 'phone'],
      [1, 'bob'],
    ] as const;
    expect(statusesOf(asks.map(([i, uid]) => agents[i].answer({ uid })))).toEqual([
      200, 429, 429, 200,
    ]);
  });

  it("wait for another agent's log line", () => {
    const { agents, clock } = fleetRig({ connections: 1 });
    expect(agents[0].answer({ id: 'a' }, 'check').status).toBe(200);
    const line = { uid: 'ann', dst: 'site', down: 1, up: 0, id: 'a' };
    clock.at(clock.monotonicMs() + 300, () => agents[0].gate.charge(line));
    expect(agents[1].answer({ id: 'b' }, 'check').status).toBe(200);
    expect(agents[0].answer({ id: 'c' }, 'check').status).toBe(429);
  });

  it('keep nothing for a request that leaves or is cut while it waits', () => {
    const { agents, run } = fleetRig({ connections: 1 });
    agents[0].ask('admit').cancel!();
    const cut = agents[1].ask('admit');
    agents[1].inner.cut();
    run(500);
    expect(cut.refusal).toBe(DENIED);
    expect(agents.map(({ inner }) => inner.open.size)).toEqual([0, 0, 0]);
    expect(agents[2].answer().status).toBe(200);
  });

  it('follow a lower and a higher limit', () => {
    const { agents, setZone, run } = fleetRig({ connections: 10 });
    expect(statusesOf(agents.map((agent) => agent.answer()))).toEqual([200, 200, 200]);
    run(1000);
    setZone({ scope: 'fleet', connections: 3 });
    expect(statusesOf(agents.map((agent) => agent.answer()))).toEqual([429, 429, 429]);
    setZone({ scope: 'fleet', connections: 5 });
    expect(statusesOf(agents.map((agent) => agent.answer()))).toEqual([200, 200, 429]);
  });

  it('are freed when a dead agent expires, and at once when one stops', () => {
    const { agents, run } = fleetRig({ connections: 1 });
    agents[0].answer();
    agents[0].unlink();
    expect(agents[1].answer().status).toBe(429);
    run(EXPIRY_MS);
    expect(agents[1].answer().status).toBe(200);
    agents[1].unlink(true);
    expect(agents[2].answer().status).toBe(200);
  });

  it('are learnt by a new master before it gives any', () => {
    const { agents, master, newMaster, run } = fleetRig({ connections: 2 });
    agents[0].answer();
    agents[0].answer({ uid: 'bob' });
    agents[1].answer({ uid: 'bob' });
    for (const agent of agents) agent.unlink();
    master.mayGive = false;
    newMaster();
    agents[2].link();
    const early = ['ann', 'ann', 'bob'].map((uid) => agents[2].ask('admit', { uid }));
    run(1000);
    agents[0].link();
    agents[1].link();
    run(100);
    expect(statusesOf(early)).toEqual([undefined, undefined, undefined]);
    master.mayGive = true;
    run(500);
    expect(statusesOf(early)).toEqual([200, 429, 429]);
  });

  it('without the master are kept, and a newcomer gets an equal part, rounded up', () => {
    const { agents, run } = fleetRig({ connections: 4 });
    agents[0].answer();
    for (const agent of agents) agent.unlink();
    const first = agents[1].answer();
    expect(Math.round(first.waitedMs / TIMEOUT_MS)).toBe(1);
    const ask = (i: number) => agents[i].ask('admit');
    expect(statusesOf([first, ask(1), ask(1)])).toEqual([200, 200, 429]);
    expect(statusesOf([ask(0), ask(0), ask(0), ask(0)])).toEqual([200, 200, 200, 429]);
    for (const agent of agents) agent.link();
    run(500);
    expect(agents[2].answer().status).toBe(429);
  });

  it('hold on each agent alone under a master that has no coordinator', () => {
    const { agents } = fleetRig({ connections: 2 });
    agents[0].unlink();
    agents[0].client.linked(undefined);
    expect(statusesOf([1, 2, 3].map(() => agents[0].ask('admit')))).toEqual([200, 200, 429]);
  });
});

describe('addresses', () => {
  it('count IPv6 by /64, and a mapped address as IPv4', () => {
    const { ask } = rig({ addresses: 2 });
    const addresses = [
      '10.0.0.1',
      '::ffff:10.0.0.1',
      '::FFFF:a00:1',
      '2001:db8::1',
      '[2001:DB8::f:2]',
    ];
    for (const address of addresses) expect(ask('admit', { address }).status).toBe(200);
    expect(ask('admit', { address: '2001:db8:0:1::1' }).refusal).toMatchObject({
      reason: 'addresses',
      status: 429,
      retryAfterSeconds: 15,
      message: expect.stringContaining(
        'Too many addresses: the limit for one user is 2 at a time.',
      ),
    });
    expect(ask('admit', { uid: 'bob', address: '10.0.0.9' }).status).toBe(200);
  });

  it.each([0, 1])('free their place a while after the last transfer, for agent %i', (other) => {
    const { agents, run } = fleetRig({ addresses: 1 });
    const { transfer } = agents[0].answer({ address: '10.0.0.1' });
    const fromPhone = () => agents[other].answer({ address: '10.0.0.2' }).status;
    run(2 * ADDRESS_LINGER_MS);
    expect(fromPhone()).toBe(429);
    transfer.finish();
    run(ADDRESS_LINGER_MS - 500);
    expect(fromPhone()).toBe(429);
    run(500);
    expect(fromPhone()).toBe(200);
  });

  it('take one place on however many agents', () => {
    const { agents } = fleetRig({ addresses: 2 });
    const from = (address) => statusesOf(agents.map((agent) => agent.answer({ address })));
    expect(from('10.0.0.1')).toEqual([200, 200, 200]);
    expect(from('10.0.0.2')).toEqual([200, 200, 200]);
    expect(from('10.0.0.3')).toEqual([429, 429, 429]);
  });

  it('are held by checks, and count open transfers when the limit is new', () => {
    const { ask, setZone, clock } = rig({ connections: 9 });
    ask('admit', { address: '10.0.0.1' });
    setZone({ addresses: 2 });
    clock.runTo(200);
    const check = (address) => ask('check', { address }).status;
    expect(['10.0.0.2', '10.0.0.3', '10.0.0.1'].map(check)).toEqual([200, 429, 200]);
  });

  it('stay active while probes tell of open traffic, which takes no connection', () => {
    const { agents, run } = fleetRig({ addresses: 1, connections: 1 });
    const probe = (i, address) => agents[i].answer({ address, probe: true, inUse: true }, 'check');
    for (let i = 0; i < 3; i++) {
      expect(statusesOf([probe(0, '10.0.0.1'), probe(1, '10.0.0.2')])).toEqual([200, 429]);
      run(ADDRESS_LINGER_MS - 1000);
    }
    expect(agents[2].answer({ address: '10.0.0.1' }).status).toBe(200);
    expect(probe(1, '10.0.0.1').status).toBe(200);
  });

  it('let a request without one pass, and warn for a while', () => {
    const { ask, inner, clock } = rig({ addresses: 1 });
    ask('admit', { address: '10.0.0.1' }).transfer.finish();
    expect(inner.warnings.size).toBe(0);
    expect(statusesOf([ask('check'), ask('check', { address: 'unix:' })])).toEqual([200, 200]);
    expect(inner.warnings.get('addresses')).toMatch(/^Zone 1 limits addresses, but/);
    clock.runTo(11 * 60_000);
    expect(inner.warnings.size).toBe(0);
  });
});
