import { describe, expect, it } from 'vitest';
import { MIB } from '../../../shared/bytes.js';
import { sum } from '../../../shared/collections.js';
import { fleetRig, TIMEOUT_MS } from './fleet-rig.js';

const down = (rate: number) => ({ down: rate, up: null });
const GREEDY = 100 * MIB;

function expectNear(actual: number, expected: number, tolerance = 0.05) {
  expect(actual / expected).toBeGreaterThan(1 - tolerance);
  expect(actual / expected).toBeLessThan(1 + tolerance);
}

describe('a byte rate across agents', () => {
  it.each([
    ['even', [GREEDY, GREEDY, GREEDY], [1 / 3, 1 / 3, 1 / 3]],
    ['very uneven', [GREEDY, 0.05 * MIB, 0.01 * MIB], [0.94, 0.05, 0.01]],
    ['nearly fair', [GREEDY, 0.25 * MIB, 0.25 * MIB], [0.5, 0.25, 0.25]],
    ['low', [0.6 * MIB, 0.1 * MIB, 0.1 * MIB], [0.6, 0.1, 0.1]],
  ])('is divided fairly under %s demand', (_, demands, parts) => {
    const { agents, rates, run } = fleetRig({ userRate: down(MIB) });
    const streams = agents.map((agent, i) => agent.paced(demands[i]));
    run(2000);
    const got = rates(streams, 10);
    expectNear(sum(got), sum(parts) * MIB);
    got.forEach((rate, i) => expectNear(rate, parts[i] * MIB, 0.1));
  });

  it('holds on a busy machine, whose timers are late', () => {
    const { agents, rates, run, clock } = fleetRig({ userRate: down(MIB) });
    let turn = 0;
    clock.lateMs = () => (turn++ * 7) % 15;
    const streams = agents.map((agent, i) => agent.paced([GREEDY, GREEDY, 0.1 * MIB][i]));
    run(2000);
    expectNear(sum(rates(streams, 10)), MIB);
  });

  it.each(['ends', 'stalls', 'dies'])('goes to the others within 2 s when one %s', (how) => {
    const { agents, rates, run } = fleetRig({ userRate: down(MIB) });
    const [first, ...others] = agents.map((agent) => agent.paced(GREEDY));
    run(3000);
    first.stopped = true;
    if (how === 'ends') first.transfer.finish();
    if (how === 'dies') agents[0].unlink();
    run(2000);
    expectNear(sum(rates(others, 1)), MIB);
  });

  it('divides a total by users, not by agents', () => {
    const { agents, rates, run } = fleetRig({ totalRate: down(4 * MIB) }, 2);
    const streams = ['ann', 'bob', 'cy', 'di'].map((uid, i) =>
      agents[Math.min(i, 1)].paced(GREEDY, { uid }),
    );
    run(2000);
    for (const rate of rates(streams, 5)) expectNear(rate, MIB);
  });

  it('follows a reload of the rate and of the scope', () => {
    const { agents, rates, run, setZone, master } = fleetRig({ userRate: down(MIB) });
    const streams = agents.map((agent) => agent.paced(GREEDY));
    const totalAfter = (zone) => {
      setZone(zone);
      run(1500);
      return sum(rates(streams, 4));
    };
    expectNear(totalAfter({ scope: 'fleet', userRate: down(2 * MIB) }), 2 * MIB);
    expectNear(totalAfter({ userRate: down(MIB) }), 3 * MIB);
    expect(master.coordinator.holdings).toBe(0);
    expectNear(totalAfter({ scope: 'fleet', userRate: down(MIB) }), MIB);
  });

  it('stays as it was without the master, and gives a newcomer an equal part', () => {
    const { agents, rates, run } = fleetRig({ userRate: down(3 * MIB) });
    const streams = agents.slice(1).map((agent) => agent.paced(GREEDY));
    run(2000);
    for (const agent of agents) agent.unlink();
    run(TIMEOUT_MS + 1000);
    streams.push(agents[0].paced(GREEDY));
    rates(streams, 4).forEach((rate, i) => expectNear(rate, [1.5, 1.5, 1][i] * MIB));
    for (const agent of agents) agent.link();
    run(1000);
    for (const rate of rates(streams, 4)) expectNear(rate, MIB);
  });
});

describe('a request rate across agents', () => {
  it.each([
    [10, 0, [200, 200, 200]],
    [10, 5, [200, 2, 1]],
    [50, 0, [300, 300, 300]],
    [100, 10, [1000, 5, 30]],
    [1000, 0, [2000, 2000, 2000]],
    [1000, 100, [3000, 200, 3]],
  ])('of %ir/s with burst=%i holds under %j', (requestsPerSecond, burst, demands) => {
    const { agents, rates, run } = fleetRig({ requestsPerSecond, burst, nodelay: true });
    const clients = agents.map((agent, i) => agent.requests(demands[i]));
    run(2000);
    expectNear(sum(rates(clients, 10)), requestsPerSecond);
  });

  it('refuses nobody below the limit, and decides steady traffic from memory', () => {
    const { agents, run } = fleetRig({ requestsPerSecond: 1000, burst: 50, nodelay: true });
    const clients = agents.map((agent, i) => agent.requests([300, 100, 2][i]));
    run(2000);
    const [before, refused] = [clients[0].waited, sum(clients.map((one) => one.refused))];
    run(10_000);
    expect(sum(clients.map((one) => one.refused))).toBe(refused);
    expect(clients[0].waited).toBe(before);
  });

  it.each([true, false])('lets one burst through, not one an agent (nodelay %s)', (nodelay) => {
    const { agents, run } = fleetRig({ requestsPerSecond: 10, burst: 20, nodelay }, 3, 1);
    const answers = Array.from({ length: 30 }, (_, i) => agents[i % 3].ask('admit'));
    run(3000);
    const times = answers.filter(({ status }) => status === 200).map(({ atMs }) => atMs!);
    expect(times).toHaveLength(21);
    expect(answers.filter(({ refusal }) => refusal?.reason === 'requests')).toHaveLength(9);
    expect(Math.round((Math.max(...times) - Math.min(...times)) / 100)).toBe(nodelay ? 0 : 20);
  });

  it('gives a user who moves between agents no fresh bucket', () => {
    const { agents, run } = fleetRig({ requestsPerSecond: 1 / 60 });
    const statuses = Array.from({ length: 18 }, (_, i) => {
      const { status, transfer } = agents[i % 3].answer();
      transfer?.finish();
      run(7000);
      return status;
    });
    expect(statuses.flatMap((status, i) => (status === 200 ? i : []))).toEqual([0, 9]);
  });

  it('goes to the others within 2 s when one stops', () => {
    const { agents, rates, run } = fleetRig({ requestsPerSecond: 300, burst: 5, nodelay: true });
    const [first, ...others] = agents.map((agent) => agent.requests(1000));
    run(3000);
    first.stopped = true;
    run(2000);
    expectNear(sum(rates(others, 1)), 300);
  });
});
