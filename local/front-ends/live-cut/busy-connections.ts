import type { Admitted } from './connection.js';
import type { SocketId } from './sock-diag.js';

/** A request is watched once it has been its connection's latest for one or two of these. */
const TICK_MS = 25;

/** This is a connection whose requests follow each other too quickly to be worth watching. */
export interface BusyConnection {
  readonly proxy: string;
  readonly id: SocketId;
  /** This is the text by which the proxy names the connection. */
  readonly name: string;
  latest: Admitted & { readonly id: string };
  /** The gate has let the latest request pass under this account. */
  account: string | undefined;
  /** The latest request was there at the last tick already. */
  hasWaited: boolean;
  /** This is the connection's key in the index of request ids, which may be out of date. */
  indexedAs: string | undefined;
}

/**
 * On HTTP/1, a new request shows that the last one is over. So of a busy connection only the latest
 * request is remembered, and its socket is not read. A connection leaves within two ticks of its
 * last request, which limits their number.
 */
export class BusyConnections {
  private readonly byName = new Map<string, BusyConnection>();
  private readonly byRequestId = new Map<string, BusyConnection>();
  /** Log lines come in batches, so the index is brought up to date only when a request ends. */
  private readonly unindexed = new Set<BusyConnection>();
  private timer: NodeJS.Timeout | undefined;

  /** `watch` is given each connection whose latest request has turned out to last. */
  constructor(private readonly watch: (connection: BusyConnection) => void) {}

  add(proxy: string, id: SocketId, name: string, latest: BusyConnection['latest']): BusyConnection {
    const connection: BusyConnection = {
      proxy,
      id,
      name,
      latest,
      account: undefined,
      hasWaited: false,
      indexedAs: undefined,
    };
    this.byName.set(name, connection);
    this.unindexed.add(connection);
    this.timer ??= setInterval(() => this.tick(), TICK_MS);
    return connection;
  }

  /** The result is undefined if no busy connection has this name. */
  replaceLatest(name: string, request: BusyConnection['latest']): BusyConnection | undefined {
    const connection = this.byName.get(name);
    if (!connection) return undefined;
    if (connection.indexedAs !== undefined) {
      this.unindex(connection);
      this.unindexed.add(connection);
    }
    connection.latest = request;
    connection.account = undefined;
    connection.hasWaited = false;
    return connection;
  }

  end(requestId: string): void {
    if (this.unindexed.size > 0) this.index();
    const connection = this.byRequestId.get(requestId);
    if (connection) this.remove(connection);
  }

  watchNow(connection: BusyConnection): void {
    this.remove(connection);
    this.watch(connection);
  }

  stop(): void {
    clearInterval(this.timer);
    this.timer = undefined;
  }

  private index(): void {
    for (const one of this.unindexed) this.byRequestId.set((one.indexedAs = one.latest.id), one);
    this.unindexed.clear();
  }

  private unindex(connection: BusyConnection): void {
    if (connection.indexedAs !== undefined) this.byRequestId.delete(connection.indexedAs);
    connection.indexedAs = undefined;
  }

  private remove(connection: BusyConnection): void {
    this.byName.delete(connection.name);
    this.unindexed.delete(connection);
    this.unindex(connection);
  }

  private tick(): void {
    for (const connection of this.byName.values()) {
      if (connection.hasWaited) this.watchNow(connection);
      else connection.hasWaited = true;
    }
    if (this.byName.size === 0) this.stop();
  }
}
