import { readdirSync, readFileSync } from 'node:fs';
import { KIB } from '../../../shared/bytes.js';
import type { Agent, Master } from '../../support/fleet.js';
import type { Child } from '../../support/process.js';

type Daemon = Master | Agent;

function statusMib({ child }: Daemon, field: string) {
  const status = readFileSync(`/proc/${child.process.pid}/status`, 'utf8');
  return Number(new RegExp(`${field}:\\s+(\\d+) kB`).exec(status)![1]) / KIB;
}

export const residentMib = (daemon: Daemon) => statusMib(daemon, 'VmRSS');

/** The most that the process has ever had resident. */
export const peakMib = (daemon: Daemon) => statusMib(daemon, 'VmHWM');

export const openFiles = ({ child }: Daemon) => readdirSync(`/proc/${child.process.pid}/fd`).length;

/** The value of a metric without labels. */
export async function metric(daemon: Daemon, name: string) {
  const headers = 'token' in daemon ? { authorization: `Bearer ${daemon.token}` } : undefined;
  const text = await (await fetch(`${daemon.url}/metrics`, { headers })).text();
  return Number(new RegExp(`^${name} (.*)`, 'm').exec(text)![1]);
}

export async function timedMs(work: () => Promise<unknown>) {
  const startMs = performance.now();
  await work();
  return performance.now() - startMs;
}

/** The processor time of all its threads so far. Linux counts it in hundredths of a second. */
export function cpuMs({ process }: Child) {
  const fields = readFileSync(`/proc/${process.pid}/stat`, 'utf8').split(') ').at(-1)!.split(' ');
  return 10 * (Number(fields[11]) + Number(fields[12]));
}
