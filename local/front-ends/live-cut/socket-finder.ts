import type { Socket } from 'node:net';
import { networkInterfaces } from 'node:os';
import type { Ends } from './ends.js';
import type { SockDiag, SocketInfo } from './sock-diag.js';

const ROOT = 0;
const WILDCARDS = new Set([undefined, '0.0.0.0', '::']);
const ADDRESSES_VALID_MS = 10_000;

/** The finder turns what a proxy says of a connection into one of that proxy's own sockets. */
export class SocketFinder {
  private readonly owners = new WeakMap<Socket, number>();
  /** These are the machine's addresses. The one that last had a connection comes first. */
  private addresses: string[] = [];
  private listedAtMs = -Infinity;

  constructor(private readonly diag: SockDiag) {}

  find({ client, listener }: Ends): SocketInfo | undefined {
    if (WILDCARDS.has(listener.host)) return this.findOnAnyAddress({ client, listener });
    return this.diag.find({ host: listener.host!, port: listener.port }, client);
  }

  /**
   * Any program on this machine can reach the agent's API. So a socket that an `asker` names must
   * belong to the asker's own user, or the agent would lend its privilege to others.
   */
  findFor(asker: Socket | undefined, ends: Ends): SocketInfo | undefined {
    const owner = asker && this.ownerOf(asker);
    const found = owner === undefined ? undefined : this.find(ends);
    return owner === found?.owner || owner === ROOT ? found : undefined;
  }

  private findOnAnyAddress({ client, listener: { port } }: Ends): SocketInfo | undefined {
    const nowMs = performance.now();
    if (nowMs - this.listedAtMs > ADDRESSES_VALID_MS) {
      const interfaces = Object.values(networkInterfaces());
      this.addresses = interfaces.flatMap((list = []) => list.map(({ address }) => address));
      this.listedAtMs = nowMs;
    }
    for (const [place, host] of this.addresses.entries()) {
      const found = this.diag.find({ host, port }, client);
      if (found && place > 0) this.addresses.unshift(...this.addresses.splice(place, 1));
      if (found) return found;
    }
    return undefined;
  }

  private ownerOf(asker: Socket): number | undefined {
    let owner = this.owners.get(asker);
    if (owner !== undefined || asker.destroyed) return owner;
    const { localAddress, localPort, remoteAddress, remotePort } = asker;
    if (localAddress === undefined) {
      owner = this.diag.peerOwner((asker as Socket & { _handle: { fd: number } })._handle.fd);
    } else if (remoteAddress !== undefined) {
      const ownEnd = { host: localAddress, port: localPort! };
      owner = this.diag.find({ host: remoteAddress, port: remotePort! }, ownEnd)?.owner;
    }
    if (owner !== undefined) this.owners.set(asker, owner);
    return owner;
  }
}
