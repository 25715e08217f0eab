import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import type { Fleet, Master } from './fleet.js';
import { freePort } from './ports.js';
import { until } from './wait.js';

interface Options {
  rules: string;
  count?: number;
  nodeArgs?: string[];
  script?: string;
  config?: string | ((index: number) => Promise<string>);
  /** The port by which server `from` reaches server `to`, for putting a relay in between. */
  route?: (from: number, to: number, port: number) => Promise<number>;
}

/** Servers that list each other, started and in step. */
export async function startServers(
  fleet: Fleet,
  { rules, count = 3, config = '', route, nodeArgs, script }: Options,
) {
  const ports = await Promise.all(Array.from({ length: count }, freePort));
  const servers = await Promise.all(
    ports.map(async (port, index) => {
      const lines = ports.map(async (other, to) => {
        const reached = route && to !== index ? await route(index, to, other) : other;
        return `${to} 127.0.0.1 ${reached}\n`;
      });
      const list = join(fleet.dir, `replicas-${port}.txt`);
      writeFileSync(list, (await Promise.all(lines)).join(''));
      const more = typeof config === 'string' ? config : await config(index);
      const own = `self_index ${index}\nreplica_list ${list}\nreplica_retry_sleep 1\n${more}`;
      return fleet.master({ rules, port, config: own, nodeArgs, script });
    }),
  );
  await untilInStep(servers);
  return servers;
}

/** Waits until each of these servers has the others in step. */
export async function untilInStep(servers: Master[]) {
  await until('the servers to be in step', async () => {
    const statuses = await Promise.all(servers.map((server) => server.status()));
    const inStep = statuses.map(({ replicas }) => replicas.filter((r) => r.state === 'in step'));
    return inStep.every(({ length }) => length >= servers.length - 1);
  });
}

/** Waits until exactly one of these servers is the master and has so many agents, and gives it. */
export function soleMaster(servers: Master[], agents: number) {
  return until('one master with all agents', async () => {
    const statuses = await Promise.all(servers.map((server) => server.status()));
    const masters = statuses.filter(({ role }) => role === 'master');
    const linked = masters[0]?.agents.filter((agent) => agent.linked).length;
    return masters.length === 1 && linked === agents && servers[statuses.indexOf(masters[0])];
  });
}
