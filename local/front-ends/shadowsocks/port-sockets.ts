import { messageOf } from '../../../shared/failure.js';
import { formatEndpoint, isLoopback, type Endpoint } from '../../../shared/net/address.js';
import type { LiveCut } from '../live-cut/live-cut.js';
import { Pacer } from '../live-cut/pacer.js';
import { localAddressOf, localPortOf, type SocketInfo } from '../live-cut/sock-diag.js';

/** A port is a user, so this gives `live_cut` every connection to the ports of one ss-manager. */
export class PortSockets {
  /** The map holds each port that is known to be the manager's, and when it last had a connection. */
  private seenAtMs = new Map<number, number>();
  /** This Unix user runs the manager and its servers. */
  private owner: number | undefined;
  private families = new Set<number>();
  /** No total of these ports has been charged since the last look, so a new socket is all unpaid. */
  private uncharged = new Set<number>();
  readonly pacer: Pacer = new Pacer(
    () => void this.pacer.timed(() => this.guarded(() => this.look())),
  );
  private listed: ReadonlySet<number> | undefined;
  private readonly name: string;

  constructor(
    private readonly manager: Endpoint,
    private readonly dst: string,
    private readonly liveCut: LiveCut,
  ) {
    this.name = `ss-manager ${formatEndpoint(manager)}`;
    // shadowsocks-rust keeps a removed port's connections open, and no longer counts them.
    liveCut.revokeIf(this.name, ({ uid }) => this.listed?.has(Number(uid)) === false);
  }

  /** This takes the ports that the manager lists, and leaves out those that may be another's. */
  setPorts(listed: Iterable<string>): void {
    this.guarded(() => {
      this.listed = new Set(Array.from(listed, Number));
      const ports = this.ownPorts(this.listed);
      this.seenAtMs = new Map(ports.map((port) => [port, this.seenAtMs.get(port) ?? -Infinity]));
    });
  }

  noteCharge(port: string): void {
    this.uncharged.delete(Number(port));
  }

  /** It is true if the port has had a connection since then, which `live_cut` is able to close. */
  wasCuttableSince(port: string, sinceMs: number): boolean {
    return this.liveCut.canClose && (this.seenAtMs.get(Number(port)) ?? -Infinity) > sinceMs;
  }

  private look(): void {
    const { liveCut, seenAtMs, dst } = this;
    const ports = new Set(seenAtMs.keys());
    for (const socket of liveCut.diag.list(ports, 'connected', this.families)) {
      if (socket.owner !== this.owner) continue;
      const port = localPortOf(socket.id);
      seenAtMs.set(port, performance.now());
      liveCut.watchSocket(this.name, socket, { uid: String(port), dst }, this.uncharged.has(port));
    }
    this.uncharged = ports;
  }

  private ownPorts(listed: ReadonlySet<number>): number[] {
    const { diag } = this.liveCut;
    const { host, port } = this.manager;
    const managers = isLoopback(host) ? diag.list(new Set([port]), 'udp') : [];
    this.owner = managers[0]?.owner;
    if (managers.length === 0) {
      this.warn('remote', 'it must run on this machine, and be polled on a loopback address');
      return [];
    }
    const listeners = new Map<number, SocketInfo[]>();
    this.families = new Set();
    for (const listener of diag.list(listed, 'listening')) {
      this.families.add(localAddressOf(listener.id).family);
      const port = localPortOf(listener.id);
      listeners.set(port, [...(listeners.get(port) ?? []), listener]);
    }
    return [...listeners.keys()].filter((port) => {
      const isShared = hasSeveralAddresses(listeners.get(port)!);
      if (isShared) this.warn('shared', `another program may be listening on port ${port} too`);
      return !isShared;
    });
  }

  /** A fault here must not keep the totals from being counted. */
  private guarded(task: () => void): void {
    try {
      task();
    } catch (error) {
      this.warn('fault', messageOf(error));
    }
  }

  private warn(key: string, cause: string): void {
    this.liveCut.cannotSee(this.name, key, cause);
  }
}

function hasSeveralAddresses(listeners: readonly SocketInfo[]): boolean {
  const addresses = listeners.map(({ id }) => localAddressOf(id));
  return addresses.some((a) => addresses.some((b) => a.family === b.family && a.host !== b.host));
}
