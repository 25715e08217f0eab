import { readFileSync } from 'node:fs';
import { performance } from 'node:perf_hooks';
import type { Logger } from 'pino';
import { MIB } from '../../../shared/bytes.js';
import { messageOf } from '../../../shared/failure.js';
import type { Gate } from '../../gate.js';
import type { Admitted, Connection } from './connection.js';
import { SETTLE_MS, type ConnectionTable } from './connection-table.js';
import { Pacer } from './pacer.js';
import type { Reading, SockDiag, SocketId } from './sock-diag.js';
import type { Warnings } from './warnings.js';

/** Reading one socket alone takes about this long. A list is quicker for each, but has a fixed cost. */
const READ_MS = 0.008;
const SHORTEST_LIST_MS = 2;
/** A sweep lets admissions in after this many sockets. */
const SOCKETS_A_TURN = 500;
/** The gate is asked this often about a connection that moves no bytes. */
const IDLE_JUDGE_MS = 1000;
/** The estimate of a closed connection waits this long for the proxy's own figure. */
const FIGURE_WAIT_MS = 30_000;
/** Short requests of several users leave fewer bytes than this in doubt at any moment. */
const UNASSIGNED_BYTES_TO_WARN = 16 * MIB;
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
  readonly pacer = new Pacer(() => this.sweep());
  private listMs = 0;

  constructor(private readonly parts: SweeperParts) {
    if (!this.canClose) {
      const advice = 'Grant it, as the unit from "weir config systemd" does.';
      const sentence = `live_cut cannot close connections: the agent lacks CAP_NET_ADMIN. ${STILL} ${advice}`;
      parts.warnings.raise('closing', sentence, Infinity);
    }
  }

  /** This takes a new reading, and tells whether any bytes have moved since the last. */
  refresh(connection: Connection, nowMs = performance.now(), listed?: Reading): boolean {
    if (connection.endedAtMs !== undefined) return false;
    const last = connection.reading;
    const reading = listed ?? this.parts.diag.read(connection.id);
    if (!reading) connection.endedAtMs = nowMs;
    connection.reading = reading ?? last;
    connection.readAtMs = nowMs;
    return !!reading && (reading.acked !== last.acked || reading.received !== last.received);
  }

  visit(connection: Connection, nowMs: number, listed?: Reading): void {
    try {
      if (this.parts.gate.ready) this.update(connection, nowMs, listed);
    } catch (error) {
      this.parts.warnings.fault(error);
    }
  }

  private async sweep(): Promise<void> {
    const { pacer } = this;
    const { table, warnings } = this.parts;
    const startMs = performance.now();
    warnings.expire(startMs);
    const due = [...table.bySocket.values()].filter((connection) => isDue(connection, startMs));
    const listed = this.listIfQuicker(due);
    for (let first = 0; first < due.length; first += SOCKETS_A_TURN) {
      if (first > 0) await new Promise(setImmediate);
      if (pacer.stopped) return;
      pacer.timed(() => {
        const nowMs = performance.now();
        for (const one of due.slice(first, first + SOCKETS_A_TURN)) {
          this.visit(one, nowMs, one.readAtMs < startMs ? listed.get(one.id) : undefined);
        }
      });
    }
  }

  /** A list costs more the more sockets the machine has, so its last cost decides. */
  private listIfQuicker(connections: readonly Connection[]): Map<SocketId, Reading> {
    const listed = new Map<SocketId, Reading>();
    const open = connections.filter(({ endedAtMs }) => endedAtMs === undefined);
    // The cost fades, so that a list is tried again some time after a slow one.
    this.listMs = Math.max(SHORTEST_LIST_MS, this.listMs * 0.99);
    if (open.length * READ_MS < this.listMs) return listed;
    this.listMs = this.pacer.timed(() => {
      try {
        for (const one of this.parts.diag.listBeside(open)) listed.set(one.id, one);
      } catch (error) {
        this.parts.warnings.fault(error);
      }
    });
    return listed;
  }

  private update(connection: Connection, nowMs: number, listed: Reading | undefined): void {
    const { table } = this.parts;
    const { oldest, mode } = connection;
    if (!oldest) return;
    const moved = this.refresh(connection, nowMs, listed);
    const { endedAtMs, judgedAtMs } = connection;
    if (endedAtMs !== undefined && (mode === 'uncounted' || nowMs - endedAtMs > FIGURE_WAIT_MS)) {
      return table.delete(connection);
    }
    const isLong = table.updateEstimates(connection, nowMs);
    // The gate has only just admitted a request with an id, but a session may never have been asked.
    if (endedAtMs !== undefined || (!isLong && oldest.id !== undefined)) return;
    if (isLong) table.keep(connection);
    if (mode !== 'uncounted' && connection.unassignedBytes > UNASSIGNED_BYTES_TO_WARN) {
      this.warnOfSharing(connection);
    }
    if (!this.canClose || connection.hasUnknownRequest || judgedAtMs === Infinity) return;
    if (moved || nowMs - judgedAtMs >= IDLE_JUDGE_MS) this.judge(connection, nowMs);
  }

  private warnOfSharing({ proxy }: Connection): void {
    const cause =
      'long requests of several users share a connection, so they count only when they end';
    const advice = 'Use HTTP/1.1 between a CDN and the proxy, or put the agent in the path.';
    const sentence = `live_cut cannot count some transfers of ${proxy}: ${cause}. ${advice}`;
    this.parts.warnings.raise(`${proxy} sharing`, sentence);
  }

  /**
   * One refused request makes its user a refused one. Otherwise a request to a free page, kept open
   * on the same connection, would shield a download.
   */
  private judge(connection: Connection, nowMs: number): void {
    const isRevoked = this.revocations.get(connection.proxy);
    const refusedUsers: string[] = [];
    let awaited = 1;
    const answered = (): void => {
      if (--awaited > 0) return;
      connection.judgedAtMs = nowMs;
      if (refusedUsers.length === 0) return;
      // An answer may come late, and another user may have begun a request meanwhile.
      const refused = new Set(refusedUsers);
      if (connection.requests.every(({ uid }) => refused.has(uid))) this.close(connection);
    };
    connection.judgedAtMs = Infinity;
    for (const request of connection.requests) {
      const { uid, dst, address, isPending } = request;
      if (isPending) continue;
      if (isRevoked?.(request)) refusedUsers.push(uid);
      awaited++;
      this.parts.gate.check({ uid, dst, address, probe: true, inUse: true }, (outcome) => {
        if (outcome.ok) request.account ??= outcome.account;
        if (!outcome.ok || outcome.account !== request.account) refusedUsers.push(uid);
        answered();
      });
    }
    answered();
  }

  private close(connection: Connection): void {
    const { diag, table, warnings, log } = this.parts;
    if (this.pacer.stopped || !connection.oldest || connection.hasUnknownRequest) return;
    try {
      const last = connection.endedAtMs === undefined && diag.readBeforeReset(connection.id);
      if (!last || !diag.destroy(connection.id)) return;
      connection.reading = last;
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

/** A request with a log line is left alone until it is old enough not to be a small one. */
function isDue({ oldest }: Connection, nowMs: number): boolean {
  return oldest !== undefined && (oldest.id === undefined || nowMs - oldest.sinceMs >= SETTLE_MS);
}

function hasNetAdmin(): boolean {
  const [, mask = '0'] = /^CapEff:\s*(\w+)/m.exec(readFileSync('/proc/self/status', 'utf8')) ?? [];
  return ((BigInt(`0x${mask}`) >> CAP_NET_ADMIN) & 1n) === 1n;
}
