import type { Socket } from 'node:net';
import { performance } from 'node:perf_hooks';
import type { Logger } from 'pino';
import type { Registry } from 'prom-client';
import { systemClock, type Cancel } from '../../../shared/clock.js';
import { Failure, messageOf } from '../../../shared/failure.js';
import { expose } from '../../../shared/metrics.js';
import { WrappedGate } from '../../gate-wrappers.js';
import type { Gate, Pass, Refusal, Request, Transfer, Usage } from '../../gate.js';
import { BusyConnections, type BusyConnection } from './busy-connections.js';
import {
  Connection,
  type Admitted,
  type Bytes,
  type Mode,
  type OpenRequest,
} from './connection.js';
import { ConnectionTable, MAX_OPEN_REQUESTS } from './connection-table.js';
import { isHttp1, parseEnds, type Ends } from './ends.js';
import { SavedConnections } from './saved-connections.js';
import { SockDiag, type Reading, type SocketId, type SocketInfo } from './sock-diag.js';
import { SocketFinder } from './socket-finder.js';
import { Sweeper } from './sweeper.js';
import { Warnings } from './warnings.js';

/**
 * A request this soon after the last on the same connection costs no reading. On HTTP/1 it makes
 * the connection a busy one, and otherwise the last reading serves as its start.
 */
const FRESH_MS = 50;
/** A client may leave before its socket is found, but not so many clients in a row. */
const MISSES_TO_WARN = 5;

interface Context {
  readonly gate: Gate;
  readonly log: Logger;
  readonly metrics: Registry;
}

/** This is what a proxy that asks the agent's API says about its client's connection. */
export interface Origin {
  readonly proxy: 'nginx' | 'Caddy' | 'Squid' | 'GOST';
  /** The text is as `parseEnds` takes it. A config that was printed without `live_cut` sends none. */
  readonly ends: string | undefined;
  /** The proxy's question came over this socket. */
  readonly asker: Socket | undefined;
}

/** A session lasts as long as its connection, and its bytes arrive in its user's running totals. */
export interface Session extends Omit<Admitted, 'id'> {
  readonly proxy: string;
  readonly ends: Ends;
  /** The socket's bytes count until the totals cover them. Totals that move live need no estimate. */
  readonly estimate?: boolean;
}

export function startLiveCut(context: Context): LiveCut {
  const otherwise = 'Remove it, and put the agent in the path to stop running transfers';
  if (process.platform !== 'linux') {
    throw new Failure(`live_cut works only on Linux, not on ${process.platform}. ${otherwise}`);
  }
  let diag: SockDiag;
  try {
    diag = new SockDiag();
    // No socket has this port, so the question only shows that the kernel answers.
    diag.list(new Set([0]), 'listening');
  } catch (error) {
    throw new Failure(`live_cut cannot watch sockets: ${messageOf(error)}. ${otherwise}`);
  }
  return new LiveCut(context, diag);
}

/** Counts the connections of a proxy beside the agent while they run, and closes refused ones. */
export class LiveCut {
  /** A charge through this gate replaces the estimate of the same bytes. */
  readonly gate: Gate;
  private readonly warnings: Warnings;
  private readonly table: ConnectionTable;
  private readonly finder: SocketFinder;
  private readonly sweeper: Sweeper;
  private readonly busy = new BusyConnections((connection) => this.watchLate(connection));
  private readonly misses = { nginx: 0, Caddy: 0, Squid: 0, GOST: 0 };

  constructor(
    private readonly context: Context,
    readonly diag: SockDiag,
  ) {
    const { gate, log, metrics } = context;
    const saved = new SavedConnections(gate, systemClock.boot?.()?.id ?? '');
    const table = (this.table = new ConnectionTable(gate, saved));
    const warnings = (this.warnings = new Warnings(gate, log));
    const sweeper = (this.sweeper = new Sweeper({ gate, log, diag, table, warnings }));
    this.finder = new SocketFinder(diag);
    this.gate = new SettlingGate(gate, (usage) =>
      usage.id === undefined
        ? table.settleTotals(usage, (connection) => sweeper.refresh(connection))
        : this.end(usage.id, usage),
    );
    expose(metrics, [
      {
        name: 'weir_live_cut_connections',
        help: 'Connections of other proxies that live_cut watches.',
        read: () => table.bySocket.size,
      },
      {
        name: 'weir_live_cut_closed_total',
        help: 'Connections that live_cut has closed.',
        read: () => sweeper.closed,
      },
      {
        name: 'weir_live_cut_interval_seconds',
        help: 'The pause between two readings of the watched sockets.',
        read: () => sweeper.pacer.pauseMs / 1000,
      },
    ]);
  }

  /** It is false without CAP_NET_ADMIN. */
  get canClose(): boolean {
    return this.sweeper.canClose;
  }

  /** This is `Gate.check` for a request that is watched until a charge with its id ends it. */
  check(
    request: Request & { readonly uid: string; readonly id: string },
    origin: Origin,
    done: (outcome: Pass | Refusal) => void,
  ): Cancel | undefined {
    const busy = this.busyConnectionOf(origin, request);
    // The request is added first, so that its connection is not closed while it waits for a grant.
    if (!busy) this.addTold(origin, request, 'counted');
    let pending: OpenRequest | undefined = undefined;
    const withdraw = this.context.gate.check(request, (outcome) => {
      if (pending) pending.isPending = false;
      if (!outcome.ok) this.end(request.id);
      const open = outcome.ok && outcome.account && (this.table.request(request.id) ?? busy);
      if (open) open.account = outcome.account;
      done(outcome);
    });
    if (!withdraw) return undefined;
    if (busy) this.busy.watchNow(busy);
    pending = this.table.request(request.id);
    if (pending) pending.isPending = true;
    return () => {
      withdraw();
      this.table.end(request.id);
    };
  }

  /** This watches the connection of a user who has logged in, for a proxy whose totals move live. */
  watchLogin(origin: Origin, admitted: Omit<Admitted, 'id'>): void {
    this.addTold(origin, admitted, 'uncounted');
  }

  /** The result is false if there is no such connection. */
  watch(session: Session): boolean {
    const socket = this.guarded(() => this.finder.find(session.ends));
    if (!socket) return false;
    const mode = session.estimate ? 'counted' : 'uncounted';
    const admitted = { ...session, address: session.ends.client.host };
    this.addSession(this.connectionOf(session.proxy, socket, mode, performance.now()), admitted);
    return true;
  }

  /**
   * This watches a socket on a port that is one user's own, for a proxy whose total has both
   * directions. With `isNew`, none of the socket's bytes have been charged yet.
   */
  watchSocket(proxy: string, socket: SocketInfo, admitted: Admitted, isNew: boolean): void {
    if (this.table.bySocket.has(socket.id)) return;
    const connection = new Connection(proxy, socket.id, 'merged', socket, performance.now());
    this.addSession(connection, admitted, isNew ? { down: 0, up: 0 } : undefined);
  }

  /** What `isRevoked` holds true of counts as refused, whatever the gate says. */
  revokeIf(proxy: string, isRevoked: (admitted: Admitted) => boolean): void {
    this.sweeper.revocations.set(proxy, isRevoked);
  }

  /** The front ends must charge nothing afterwards. */
  stop(): void {
    this.sweeper.pacer.stop();
    this.busy.stop();
    this.diag.close();
  }

  private end(id: string, figure?: Bytes): Bytes {
    this.busy.end(id);
    return this.table.end(id, figure);
  }

  /** If the request's connection is a busy one, or now becomes one, the request is its latest. */
  private busyConnectionOf(
    { proxy, ends: name }: Origin,
    latest: BusyConnection['latest'],
  ): BusyConnection | undefined {
    if (name === undefined) return undefined;
    const busy = this.busy.replaceLatest(name, latest);
    if (busy || !isHttp1(name)) return busy;
    const watched = this.table.byName.get(name);
    if (!watched?.newest || performance.now() - watched.newest.sinceMs >= FRESH_MS)
      return undefined;
    // All of its earlier requests are over, but an estimate must stay until the log line replaces it.
    if (watched.requests.some(({ estimate }) => estimate)) return undefined;
    this.table.delete(watched);
    return this.busy.add(proxy, watched.id, name, latest);
  }

  /** What the request has delivered so far is counted only by its log line. */
  private watchLate({ proxy, id, name, latest, account }: BusyConnection): void {
    const reading = this.guarded(() => this.diag.read(id));
    if (!reading) return;
    // A request that named another version of HTTP may be watched on this socket already.
    const connection = this.connectionOf(proxy, { ...reading, id }, 'counted', performance.now());
    this.add(connection, latest, connection.readAtMs, connection.delivered);
    this.table.setName(connection, name);
    const request = this.table.request(latest.id);
    if (request) Object.assign(request, { account, startsLate: true });
  }

  private addTold(origin: Origin, admitted: Admitted, mode: Mode): void {
    const { proxy, ends: text, asker } = origin;
    if (text === undefined) {
      const advice = `Print the config again with "weir config ${proxy.toLowerCase()}"`;
      return this.cannotSee(
        proxy,
        'config',
        `its config does not tell the client's port. ${advice}`,
      );
    }
    const nowMs = performance.now();
    const named = this.table.byName.get(text);
    const isFresh = named && nowMs - named.readAtMs < FRESH_MS && !isHttp1(text);
    if (isFresh) return this.add(named, admitted, nowMs);
    const ends = parseEnds(text);
    if (!ends) return this.cannotSee(proxy, 'protocol', 'they come over HTTP/3 or a Unix socket');
    const socket = this.guarded(() => this.finder.findFor(asker, ends));
    if (!socket) return this.missed(proxy);
    this.misses[proxy] = 0;
    const connection = this.connectionOf(proxy, socket, mode, nowMs);
    this.add(connection, admitted, nowMs);
    if (ends.hasSerial) this.table.setName(connection, text);
  }

  /** A fault here must not fail the request, which the proxy's own figure still counts. */
  private guarded<Found>(find: () => Found | undefined): Found | undefined {
    try {
      return find();
    } catch (error) {
      return void this.warnings.fault(error);
    }
  }

  private connectionOf(
    proxy: string,
    socket: Reading & { id: SocketId },
    mode: Mode,
    nowMs: number,
  ): Connection {
    const known = this.table.bySocket.get(socket.id);
    if (!known) return new Connection(proxy, socket.id, mode, socket, nowMs);
    known.reading = socket;
    known.readAtMs = nowMs;
    return known;
  }

  private add(connection: Connection, admitted: Admitted, nowMs: number, start?: Bytes): void {
    if (this.table.full) {
      const cause = `${MAX_OPEN_REQUESTS} requests are open, or have never appeared in a log`;
      this.warnings.raise('full', `live_cut can watch no more connections: ${cause}.`);
    }
    this.table.add(connection, admitted, nowMs, start);
  }

  /** Nobody asked the gate before this session began, so its user may be refused already. */
  private addSession(connection: Connection, admitted: Admitted, start?: Bytes): void {
    this.add(connection, admitted, connection.readAtMs, start);
    this.sweeper.visit(connection, connection.readAtMs);
  }

  private missed(proxy: Origin['proxy']): void {
    if (++this.misses[proxy] < MISSES_TO_WARN) return;
    const cause =
      'the kernel shows no such sockets of its user. It must run in the network namespace of ' +
      'the agent, and tell the true addresses and ports';
    this.cannotSee(proxy, 'sockets', cause);
  }

  cannotSee(proxy: string, key: string, cause: string): void {
    const sentence = `live_cut cannot see connections of ${proxy}: ${cause}.`;
    this.warnings.raise(`${proxy} ${key}`, sentence);
  }
}

/** This gate lets `settle` see each charge first, and lower it. */
class SettlingGate extends WrappedGate {
  constructor(
    inner: Gate,
    private readonly settle: (usage: Usage) => Bytes,
  ) {
    super(inner);
  }

  admit(request: Request, done: (outcome: Transfer | Refusal) => void): Cancel | undefined {
    return this.inner.admit(request, done);
  }

  check(request: Request, done: (outcome: Pass | Refusal) => void): Cancel | undefined {
    return this.inner.check(request, done);
  }

  override charge(usage: Usage): void {
    const { down } = this.settle(usage);
    this.inner.charge(down === usage.down ? usage : { ...usage, down });
  }
}
