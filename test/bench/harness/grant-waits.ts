import { setTimeout as pause } from 'node:timers/promises';
import type { Agent } from '../../support/fleet.js';
import { timedMs } from './gauges.js';
import { percentile } from './statistics.js';

const PROBE_EVERY_MS = 5;

let strangers = 0;

/** Times the first requests of new users, each of which needs a grant, until `work` has ended. */
export async function grantWaitsMs(agent: Agent, work: Promise<unknown>) {
  let working = true;
  const waits: number[] = [];
  const probe = async () => {
    while (working) {
      const ask = async () => {
        const { status } = await agent.check(`new-${strangers++}`);
        if (status !== 204) throw new Error(`a check: ${status}, and not 204`);
      };
      waits.push(await timedMs(ask));
      await pause(PROBE_EVERY_MS);
    }
  };
  await Promise.all([probe(), work.finally(() => (working = false))]);
  return { p99: percentile(waits, 0.99), longest: Math.max(...waits) };
}
