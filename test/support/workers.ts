// Helpers for an agent with `worker_threads`. They read /proc, and so need Linux.
import { readdirSync, readFileSync, readlinkSync } from 'node:fs';
import { Agent as HttpAgent, request, type RequestOptions } from 'node:http';
import { connect, Socket } from 'node:net';
import type { Agent } from './fleet.js';
import { until } from './wait.js';

export async function metric(agent: Agent, series: string) {
  const text = await (await fetch(`${agent.url}/metrics`)).text();
  const line = text.split('\n').find((one) => one.startsWith(`${series} `));
  return Number(line?.slice(series.length));
}

/** The process ids of an agent's workers, by their numbers. Worker 1 may be in the supervisor. */
export function workerPids(agent: Agent) {
  const pid = agent.child.process.pid!;
  const pids = [pid];
  for (const child of childrenOf(pid)) {
    const slot = /worker\.js\0(\d+)\0$/.exec(readOrEmpty(`/proc/${child}/cmdline`))?.[1];
    if (slot) pids[Number(slot) - 1] = child;
  }
  return pids;
}

export function childrenOf(pid: number) {
  return (readOrEmpty(`/proc/${pid}/task/${pid}/children`).match(/\d+/g) ?? []).map(Number);
}

function readOrEmpty(path: string) {
  try {
    return readFileSync(path, 'utf8');
  } catch {
    return '';
  }
}

/** Of several workers, each must have a process of its own. */
export function untilWorkers(agent: Agent, count: number) {
  return until(`${count} workers`, async () => {
    const serving = await metric(agent, 'weir_agent_workers').catch(() => 0);
    const pids = workerPids(agent);
    const isSettled = count === 1 || pids[0] !== agent.child.process.pid;
    return serving === count && pids.length === count && isSettled && pids;
  });
}

export function hasEnded(pid: number) {
  try {
    return /\) Z/.test(readFileSync(`/proc/${pid}/stat`, 'utf8'));
  } catch {
    return true;
  }
}

function socketsOf(pid: number) {
  return readdirSync(`/proc/${pid}/fd`).flatMap((fd) => {
    try {
      return /^socket.*/.exec(readlinkSync(`/proc/${pid}/fd/${fd}`)) ?? [];
    } catch {
      return [];
    }
  });
}

/** Gives the peers that have completed a handshake with a port, and how many wait to be accepted. */
export function connectionsTo(port: number) {
  const local = `:${port.toString(16).toUpperCase().padStart(4, '0')}`;
  const rows = readFileSync('/proc/net/tcp', 'utf8')
    .split('\n')
    .map((line) => line.trim().split(/\s+/))
    .filter(([, address]) => address?.endsWith(local));
  // For a listening socket, Linux gives the length of the backlog as its receive queue.
  const [, , , , queues] = rows.find(([, , , state]) => state === '0A')!;
  return {
    peers: rows.flatMap(([, , peer, state]) => (state === '03' ? [] : peer)),
    waiting: parseInt(queues.split(':')[1], 16),
  };
}

/** Pauses all other workers until this one has accepted the connection that `open` causes. */
async function whileOnlyAccepts<Result>(
  agent: Agent,
  worker: number,
  where: number | string,
  open: () => Result,
) {
  const pids = workerPids(agent);
  const pid = pids[worker - 1];
  const others = pids.filter((one) => one !== pid);
  const known = () => (typeof where === 'string' ? socketsOf(pid) : connectionsTo(where).peers);
  for (const other of others) process.kill(other, 'SIGSTOP');
  try {
    const isPaused = (one: number) => /\) T/.test(readFileSync(`/proc/${one}/stat`, 'utf8'));
    await until('the other workers to pause', () => others.every(isPaused));
    const before = new Set(known());
    const result = open();
    // A connection that the worker has refused and reset leaves no trace in the kernel.
    const arrived = () =>
      (result instanceof Socket && result.destroyed) || known().some((one) => !before.has(one));
    const waits = () => typeof where === 'number' && connectionsTo(where).waiting > 0;
    await until(`worker ${worker} to accept`, () => arrived() && !waits());
    return result;
  } finally {
    for (const other of others) process.kill(other, 'SIGCONT');
  }
}

/** Opens a connection that a given worker accepts. */
export function connectTo(agent: Agent, worker: number, where: number | string, from?: string) {
  const tcp = { host: '127.0.0.1', port: Number(where), localAddress: from };
  return whileOnlyAccepts(agent, worker, where, () =>
    connect(typeof where === 'string' ? { path: where } : tcp).on('error', () => {}),
  );
}

/** Gives a function that makes HTTP requests on one connection, and says how much of each came. */
export function httpOver(socket: Socket) {
  const agent = new HttpAgent({ keepAlive: true, maxSockets: 1 });
  agent.createConnection = () => socket;
  return (path: string, { body, ...options }: RequestOptions & { body?: string } = {}) =>
    new Promise<{ status: number; headers; text: string; bytes: number }>((resolve, reject) => {
      const method = body === undefined ? 'GET' : 'POST';
      request({ agent, host: '127.0.0.1', port: 1, path, method, ...options }, (response) => {
        const chunks: Buffer[] = [];
        response.on('data', (chunk) => chunks.push(chunk)).on('error', () => {});
        response.on('close', () => {
          const { statusCode: status, headers } = response;
          const all = Buffer.concat(chunks);
          const bytes = status === 200 ? all.length : 0;
          resolve({ status: status!, headers, text: all.toString(), bytes });
        });
      })
        .on('error', reject)
        .end(body);
    });
}

export async function httpTo(agent: Agent, worker: number, where: number | string) {
  return httpOver(await connectTo(agent, worker, where));
}
