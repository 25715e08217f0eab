import { KIB } from '../../../shared/bytes.js';
import { getOrAdd } from '../../../shared/collections.js';
import type { Gate, Usage } from '../../gate.js';
import {
  type Admitted,
  type Bytes,
  type Connection,
  NOTHING,
  type OpenRequest,
} from './connection.js';
import type { SavedConnections } from './saved-connections.js';
import type { SocketId } from './sock-diag.js';

/** Further requests are counted only when their proxy reports them. */
export const MAX_OPEN_REQUESTS = 200_000;
/** A proxy's log line is read within this time, so a small request is over before it gets this old. */
export const SETTLE_MS = 200;
/**
 * On a busy machine the lines of small requests come later than that, and watching them all would
 * add to the load. So a request is watched only once it has moved this much, or has become this old.
 */
const LONG = { bytes: 32 * KIB, ms: 1000 };

/** A session may carry any number of destinations, of which the latest few are remembered. */
const MAX_NOTES = 16;

/** The table holds the watched connections, and keeps their estimates and saved copies up to date. */
export class ConnectionTable {
  readonly bySocket = new Map<SocketId, Connection>();
  readonly byName = new Map<string, Connection>();
  private readonly byRequestId = new Map<string, OpenRequest>();
  /** The bytes of these connections arrive in running totals, under the key of a user and DST. */
  private readonly byTotals = new Map<string, Set<Connection>>();
  private readonly changed = new Set<Connection>();
  private openRequests = 0;

  constructor(
    private readonly gate: Gate,
    private readonly saved: SavedConnections,
  ) {
    for (const connection of saved.takeAll(performance.now())) {
      for (const request of connection.requests) this.index(request);
      saved.save(connection);
    }
  }

  get full(): boolean {
    return this.openRequests >= MAX_OPEN_REQUESTS;
  }

  /** A request that is there already is not added again. */
  add(connection: Connection, admitted: Admitted, nowMs: number, start?: Bytes): void {
    const { id } = admitted;
    if (id === undefined ? !this.takesNote(connection, admitted) : this.byRequestId.has(id)) return;
    if (this.full) connection.hasUnknownRequest = true;
    else this.index(connection.add(admitted, nowMs, start));
    this.noteChange(connection);
  }

  setName(connection: Connection, name: string): void {
    if (connection.name !== undefined || !connection.oldest) return;
    connection.name = name;
    this.byName.set(name, connection);
  }

  request(id: string): OpenRequest | undefined {
    return this.byRequestId.get(id);
  }

  /** This ends a request. It returns what is to be charged of the proxy's figure. */
  end(id: string, figure = NOTHING): Bytes {
    const request = this.byRequestId.get(id);
    if (!request) return figure;
    const { connection } = request;
    this.unindex(request);
    const charged = connection.end(request, figure);
    if (!connection.oldest) this.delete(connection);
    else this.noteChange(connection);
    return charged;
  }

  /**
   * A gain in a user's running totals replaces as much of the estimates. `refresh` is to read a socket
   * anew, as the totals may be ahead of the last reading. The result is what is to be charged.
   */
  settleTotals(gain: Usage, refresh: (connection: Connection) => void): Bytes {
    const connections = this.byTotals.size > 0 && this.byTotals.get(totalsKeyOf(gain));
    if (!connections) return gain;
    let { down, up } = gain;
    let lost = 0;
    for (const connection of connections) refresh(connection);
    // Some proxies add a connection to their totals only when it ends, so ended ones come first.
    const endedAt = ({ endedAtMs }: Connection): number => endedAtMs ?? Number.MAX_VALUE;
    for (const connection of [...connections].sort((a, b) => endedAt(a) - endedAt(b))) {
      const settled = connection.settle({ down, up });
      if (settled.down + settled.up === 0) continue;
      down -= settled.down;
      up -= settled.up;
      lost += settled.lost;
      this.updateEstimates(connection, performance.now());
      this.noteChange(connection);
    }
    return { down: gain.down - lost, up: gain.up };
  }

  /** The result tells whether the connection carries a long request. */
  updateEstimates(connection: Connection, nowMs: number): boolean {
    let isLong = false;
    connection.share((request, down, up) => {
      const ageMs = nowMs - request.sinceMs;
      const isLarge = ageMs >= SETTLE_MS && down + up >= LONG.bytes;
      if (!isLarge && ageMs < LONG.ms && !request.estimate) return;
      isLong = true;
      if (connection.mode === 'uncounted') return;
      (request.estimate ??= this.gate.estimate(request.uid, request.dst)).set(down, up);
    });
    return isLong;
  }

  /** From now on, the connection outlasts a restart of the agent. */
  keep(connection: Connection): void {
    if (connection.slot === undefined || connection.wasCut) this.saved.save(connection);
  }

  delete(connection: Connection): void {
    for (const request of connection.requests) this.drop(request);
    this.bySocket.delete(connection.id);
    if (connection.name !== undefined) this.byName.delete(connection.name);
    this.saved.delete(connection);
  }

  /** This makes room for a session's new note. The result is false if it has that note already. */
  private takesNote(connection: Connection, { uid, dst, note }: Admitted): boolean {
    const same = connection.requests.filter((one) => one.uid === uid && one.dst === dst);
    if (same.some((one) => one.note === note)) return false;
    if (same.length >= MAX_NOTES) this.drop(same[0]!);
    return true;
  }

  private drop(request: OpenRequest): void {
    this.unindex(request);
    request.connection.remove(request);
  }

  private index(request: OpenRequest): void {
    const { id, connection } = request;
    if (id !== undefined) this.byRequestId.set(id, request);
    else if (connection.mode !== 'uncounted') {
      getOrAdd(this.byTotals, totalsKeyOf(request), () => new Set<Connection>()).add(connection);
    }
    if (!request.older) this.bySocket.set(connection.id, connection);
    this.openRequests++;
  }

  private unindex(request: OpenRequest): void {
    request.estimate?.finish();
    this.openRequests--;
    if (request.id !== undefined) return void this.byRequestId.delete(request.id);
    const connections = this.byTotals.get(totalsKeyOf(request));
    connections?.delete(request.connection);
    if (connections?.size === 0) this.byTotals.delete(totalsKeyOf(request));
  }

  /** The saved copy changes in the same turn as the charge, so a crash keeps both or neither. */
  private noteChange(connection: Connection): void {
    if (connection.slot === undefined) return;
    if (this.changed.size === 0) queueMicrotask(() => this.applyChanges());
    this.changed.add(connection);
  }

  private applyChanges(): void {
    for (const connection of this.changed) {
      if (connection.slot === undefined) continue;
      this.updateEstimates(connection, performance.now());
      this.saved.save(connection);
    }
    this.changed.clear();
  }
}

function totalsKeyOf({ uid, dst }: Pick<Usage, 'uid' | 'dst'>): string {
  return JSON.stringify([uid, dst]);
}
