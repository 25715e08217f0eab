import { expect, test } from 'vitest';
import { cluster } from '../support/cluster.js';
import { freePort } from '../support/ports.js';
import { udpPeer } from '../support/udp.js';
import { until } from '../support/wait.js';

const DATAGRAM = Buffer.alloc(1200);

/** Agents whose `udp_proxy` leads to one upstream that never answers. */
async function start(rules: string, { agents = 1, config = '', own = '' } = {}) {
  const fleet = cluster();
  const master = await fleet.master({ rules, config });
  const [upstream, client] = [await udpPeer(), await udpPeer()];
  const ports: number[] = [];
  const started = [];
  for (let i = 0; i < agents; i++) {
    ports.push(await freePort());
    const line = `udp_proxy 127.0.0.1:${ports[i]} 127.0.0.1:${upstream.port} uid=ann dst=game`;
    started.push(await fleet.agent(master, { config: `${line}\n${own}` }));
  }
  const arrived = () => upstream.received.reduce((sum, { length }) => sum + length, 0);
  const sendUntil = (what: string, done: () => unknown, to = ports, datagram = DATAGRAM) =>
    until(what, () => {
      for (const port of to) for (let i = 0; i < 3; i++) client.send(port, datagram);
      return done();
    });
  const dropped = async (reason: string, agent = started[0]) => {
    const text = await (await fetch(`${agent.url}/metrics`)).text();
    return Number(RegExp(`weir_udp_dropped_total.*"${reason}"} (\\d+)`).exec(text)![1]);
  };
  return { master, agents: started, ports, upstream, client, arrived, sendUntil, dropped };
}

test('two agents pass every whole datagram that fits a quota, and bill exactly those', async () => {
  const rig = await start('* * CHECK 0 1h 300500 - -', { agents: 2 });
  const { master, agents, arrived, sendUntil, dropped } = rig;
  await sendUntil('the quota', () => arrived() >= 300_000);
  for (const agent of agents) {
    await sendUntil('drops', async () => (await dropped('quota', agent)) > 20);
  }
  expect([arrived(), await master.usedOnce(300_000, 'ann')]).toEqual([300_000, 300_000]);

  await master.api('topup', { uid: 'ann', unit: '*', bytes: 2400 });
  await sendUntil('the top-up', () => arrived() >= 302_400);
  await sendUntil('the rest', () => arrived() > 302_400, rig.ports, Buffer.alloc(500));
  expect([arrived(), await master.usedOnce(302_900, 'ann')]).toEqual([302_900, 302_900]);
});

test('grants that are each smaller than a datagram are put together for it', async () => {
  const { master, ports, client, upstream } = await start('* * CHECK 0 1h 1202 - -', { agents: 2 });
  // Each agent now holds about half of what is left.
  for (const [i, port] of ports.entries()) {
    client.send(port, 'x');
    await upstream.has(i + 1);
  }
  client.send(ports[0], DATAGRAM);
  await upstream.has(3);
  expect(await master.usedOnce(1202, 'ann')).toBe(1202);
});

test('a datagram crosses an exhausted= limit, and the slow zone then applies', async () => {
  const rules = '* * CHECK 0 1h 3000 - - exhausted=1';
  const { master, client, ports, upstream } = await start(rules, { config: 'zone 1 rate=-/6000' });
  const startMs = performance.now();
  for (let i = 0; i < 12; i++) client.send(ports[0], DATAGRAM);
  await upstream.has(12);
  expect(performance.now() - startMs).toBeGreaterThan(800);
  expect(await master.usedOnce(14_400, 'ann')).toBe(14_400);
});

test('a session follows a reload, and lives on its allowance in an outage', async () => {
  const own = 'master_timeout 0.3\noutage_allowance 6000';
  const { master, agents, arrived, sendUntil, dropped } = await start('* * ALLOW 0', { own });
  await sendUntil('traffic', arrived);
  master.writeRules('* * CHECK 0 1h 1g - -\n* game DENY');
  await master.api('reload', {});
  await sendUntil('the DENY', () => dropped('refused'));
  const before = arrived();
  master.writeRules('* * CHECK 0 1h 1g - -');
  await master.api('reload', {});
  await until('the rules', async () => (await agents[0].check('bob', 'game')).ok);
  await master.kill();
  await sendUntil('the allowance', () => arrived() >= before + 6000);
  const refused = await dropped('refused');
  await sendUntil('its end', async () => (await dropped('refused')) > refused + 200);
  expect(arrived()).toBe(before + 6000);
  await master.start();
  expect(await master.usedOnce(arrived(), 'ann')).toBe(arrived());
  expect(await agents[0].stop()).toBe(0);
});
