import { readFileSync } from 'node:fs';
import type { Logger } from 'pino';
import { messageOf } from '../../../shared/failure.js';
import type { Gate } from '../../gate.js';
import type { Admitted, Connection } from './connection.js';
import { SETTLE_MS, type ConnectionTable } from './connection-table.js';
import type { SockDiag } from './sock-diag.js';
import type { Warnings } from './warnings.js';

const SHORTEST_PAUSE_MS = 100;
const LONGEST_PAUSE_MS = 2000;
/** The pause is this many times the work of a sweep, which keeps sweeps under a tenth of a core. */
const PAUSE_PER_WORK = 12;
/** A sweep lets admissions in after this many sockets. */
const SOCKETS_A_TURN = 500;
/** The gate is asked this often about a connection that moves no bytes. */
const IDLE_JUDGE_MS = 1000;
/** The estimate of a closed connection waits this long for the proxy's own figure. */
export const FIGURE_WAIT_MS = 30_000;
const CAP_NET_ADMIN = 12n;

const STILL = 'Open transfers are counted and new requests are refused, but a running one goes on.';

export interface SweeperParts {
  readonly gate: Gate;
  readonly log: Logger;
  readonly diag: SockDiag;
  readonly table: ConnectionTable;
  readonly warnings: Warnings;
}

/** The sweeper reads the sockets of long requests, and closes those whose users are all refused. */
export class Sweeper {
  /** A front end may have a reason of its own to refuse what it has admitted. */
  readonly revocations = new Map<string, (admitted: Admitted) => boolean>();
  canClose = hasNetAdmin();
  closed = 0;
  pauseMs = SHORTEST_PAUSE_MS;
  private timer: NodeJS.Timeout;
  private stopped = false;

  constructor(private readonly parts: SweeperParts) {
    if (!this.canClose) {
      const advice = 'Grant it, as the unit from "weir config systemd" does.';
      const sentence = `live_cut cannot close connections: the agent lacks CAP_NET_ADMIN. ${STILL} ${advice}`;
      parts.warnings.raise('closing', sentence, Infinity);
    }
    this.timer = setTimeout(() => void this.sweep(), this.pauseMs);
  }

  /** This takes a new reading, and tells whether any bytes have moved since the last. */
  refresh(connection: Connection, nowMs = performance.now()): boolean {
    if (connection.endedAtMs !== undefined) return false;
    const last = connection.reading;
    const reading = this.parts.diag.read(connection.id);
    if (!reading) connection.endedAtMs = nowMs;
    connection.reading = reading ?? last;
    connection.readAtMs = nowMs;
    return !!reading && (reading.acked !== last.acked || reading.received !== last.received);
  }

  visit(connection: Connection, nowMs: number): void {
    try {
      if (this.parts.gate.ready) this.update(connection, nowMs);
    } catch (error) {
      this.parts.warnings.fault(error);
    }
  }

  stop(): void {
    this.stopped = true;
    clearTimeout(this.timer);
  }

  private async sweep(): Promise<void> {
    const { table, warnings } = this.parts;
    const connections = [...table.bySocket.values()];
    let workMs = 0;
    for (let first = 0; first < connections.length; first += SOCKETS_A_TURN) {
      if (first > 0) await new Promise(setImmediate);
      if (this.stopped) return;
      workMs += processorMsOf(() => {
        const nowMs = performance.now();
        for (const one of connections.slice(first, first + SOCKETS_A_TURN)) this.visit(one, nowMs);
      });
    }
    if (this.stopped) return;
    warnings.expire(performance.now());
    // One slow sweep, such as the first, is no reason for a long pause.
    const wantedMs = Math.min(workMs * PAUSE_PER_WORK, 2 * this.pauseMs, LONGEST_PAUSE_MS);
    this.pauseMs = Math.max(SHORTEST_PAUSE_MS, wantedMs);
    this.timer = setTimeout(() => void this.sweep(), this.pauseMs);
  }

  private update(connection: Connection, nowMs: number): void {
    const { table } = this.parts;
    const { oldest, mode } = connection;
    if (!oldest || (oldest.id !== undefined && nowMs - oldest.sinceMs < SETTLE_MS)) return;
    const moved = this.refresh(connection, nowMs);
    const { endedAtMs, judgedAtMs } = connection;
    if (endedAtMs !== undefined && (mode === 'uncounted' || nowMs - endedAtMs > FIGURE_WAIT_MS)) {
      return table.delete(connection);
    }
    table.updateEstimates(connection, nowMs);
    if (endedAtMs !== undefined) return;
    if (nowMs - oldest.sinceMs >= SETTLE_MS) table.keep(connection);
    if (!this.canClose || connection.hasUnknownRequest || judgedAtMs === Infinity) return;
    if (moved || nowMs - judgedAtMs >= IDLE_JUDGE_MS) this.judge(connection, nowMs);
  }

  /**
   * One refused request makes its user a refused one. Otherwise a request to a free page, kept open
   * on the same connection, would shield a download.
   */
  private judge(connection: Connection, nowMs: number): void {
    const { requests, proxy } = connection;
    const isRevoked = this.revocations.get(proxy);
    const refusedUsers: string[] = [];
    let awaited = 1;
    const answered = (): void => {
      if (--awaited > 0) return;
      connection.judgedAtMs = nowMs;
      if (refusedUsers.length === 0) return;
      // An answer may come late, and another user may have begun a request meanwhile.
      const refused = new Set(refusedUsers);
      if ([...requests].every(({ uid }) => refused.has(uid))) this.close(connection);
    };
    connection.judgedAtMs = Infinity;
    for (const request of requests) {
      const { uid, dst } = request;
      if (isRevoked?.(request)) refusedUsers.push(uid);
      awaited++;
      this.parts.gate.check({ uid, dst, probe: true }, (outcome) => {
        if (!outcome.ok) refusedUsers.push(uid);
        answered();
      });
    }
    answered();
  }

  private close(connection: Connection): void {
    const { diag, table, warnings, log } = this.parts;
    if (this.stopped || connection.requests.size === 0 || connection.hasUnknownRequest) return;
    try {
      this.refresh(connection);
      if (connection.endedAtMs !== undefined || !diag.destroy(connection.id)) return;
    } catch (error) {
      this.canClose = false;
      const advice = 'It needs CAP_NET_ADMIN, and a kernel with CONFIG_INET_DIAG_DESTROY.';
      const sentence = `live_cut cannot close connections: ${messageOf(error)}. ${advice} ${STILL}`;
      return warnings.raise('closing', sentence, Infinity);
    }
    connection.wasCut = true;
    connection.endedAtMs = performance.now();
    table.keep(connection);
    this.closed++;
    log.debug({ proxy: connection.proxy }, 'live_cut closed a connection');
  }
}

/** Wall time would include waiting for the processor, and processor time includes other threads. */
function processorMsOf(task: () => void): number {
  const [startMs, startUsage] = [performance.now(), process.cpuUsage()];
  task();
  const { user, system } = process.cpuUsage(startUsage);
  return Math.min(performance.now() - startMs, (user + system) / 1000);
}

function hasNetAdmin(): boolean {
  const [, mask = '0'] = /^CapEff:\s*(\w+)/m.exec(readFileSync('/proc/self/status', 'utf8')) ?? [];
  return ((BigInt(`0x${mask}`) >> CAP_NET_ADMIN) & 1n) === 1n;
}
