import { randomInt } from 'node:crypto';
import type { RemoteInfo, Socket } from 'node:dgram';
import type { Endpoint, ForwardUdpSettings } from '../../../shared/config/types.js';
import { codeOf, messageOf } from '../../../shared/failure.js';
import { formatEndpoint, unmapAddress } from '../../../shared/net/address.js';
import { canonicalUid } from '../../../shared/uid.js';
import type { Client, Stage } from '../relay/client.js';
import { closeGently } from '../relay/closing.js';
import type { Sink } from '../udp/datagram-queue.js';
import type { SessionTable } from '../udp/session-table.js';
import type { Session } from '../udp/session.js';
import { bindSocket, sinkOf } from '../udp/sockets.js';
import type { Resolver } from './destinations.js';
import { mayReach } from './guard.js';
import { datagramHeader, parseDatagram, requestReply, STATUS } from './socks5-messages.js';

export const MAX_PORTS_TRIED = 256;

/** All associations of one proxy share these parts. */
export interface UdpRelay {
  readonly settings: ForwardUdpSettings;
  readonly table: SessionTable;
  readonly resolve: Resolver;
}

/**
 * This serves one UDP ASSOCIATE. It has a UDP port of its own, which takes datagrams from one port
 * of the client that asked, and which closes with that client's TCP connection.
 */
export class UdpAssociation implements Stage {
  private readonly sessions = new Map<string, Session>();
  private readonly uid: string;
  private socket: Socket | undefined;
  /** If the client has not named its port, its first datagram does. */
  private clientPort: number | undefined;
  private over = false;

  constructor(
    private readonly client: Client,
    private readonly relay: UdpRelay,
  ) {
    this.uid = client.user ?? client.addressUid;
  }

  /** `declared` is the address from which the client says that it will send. */
  open(declared: Endpoint): void {
    const { client, relay } = this;
    client.enter(this);
    this.clientPort = believedPort(declared, client.address);
    bindInRange(unmapAddress(client.socket.localAddress ?? ''), relay.settings.ports).then(
      (socket) => client.run(() => this.start(socket)),
      (error: unknown) => {
        relay.table.warn(`no UDP port for a client: ${messageOf(error)}`);
        client.run(() => this.cut());
      },
    );
  }

  tick(): void {
    if (this.client.idleMs > this.client.listener.timeouts.tunnelIdleMs) this.cut();
  }

  cut(): void {
    if (this.over) return;
    if (!this.socket) this.client.socket.write(requestReply(STATUS.failure));
    this.abandon();
    closeGently(this.client);
  }

  abandon(): void {
    if (this.over) return;
    this.over = true;
    for (const session of this.sessions.values()) session.close();
    // Node sends a datagram a tick after it was asked to, and that one is already charged.
    const socket = this.socket?.removeAllListeners('message');
    if (socket) setImmediate(() => socket.close());
  }

  private start(socket: Socket): void {
    const { client } = this;
    const { table, settings } = this.relay;
    if (this.over) return void socket.close();
    this.socket = socket;
    socket.on('error', (error) => table.warn(messageOf(error)));
    socket.on('message', (datagram, from) => table.guard(() => this.receive(datagram, from)));
    const { address, port } = socket.address();
    client.socket.write(
      requestReply(STATUS.succeeded, { host: settings.address ?? address, port }),
    );
    if (client.socket.readableEnded) this.cut();
    else client.socket.once('end', () => this.cut()).resume();
  }

  private receive(datagram: Buffer, from: RemoteInfo): void {
    const { table } = this.relay;
    const rightPort = from.port !== 0 && from.port === (this.clientPort ?? from.port);
    if (!rightPort || !isSameAddress(from.address, this.client.address))
      return table.dropped('source');
    const parsed = parseDatagram(datagram);
    if (!parsed) return table.dropped('malformed');
    this.clientPort = from.port;
    this.client.idleMs = 0;
    const dst = formatEndpoint(parsed.target);
    const session = this.sessions.get(dst) ?? this.openSession(dst, parsed.target, from);
    session?.send(parsed.payload);
  }

  private openSession(dst: string, target: Endpoint, from: RemoteInfo): Session | undefined {
    const session = this.relay.table.open({
      client: this.uid,
      uid: this.uid,
      address: this.client.address,
      dst,
      port: target.port,
      resolve: () => this.relay.resolve(target.host),
      replyTo: (upstream) => this.replyTo(from, upstream),
      onClose: () => this.sessions.delete(dst),
    });
    if (session) this.sessions.set(dst, session);
    return session;
  }

  private replyTo({ address, port }: RemoteInfo, upstream: Endpoint): Sink {
    const { refuses, send } = sinkOf(
      this.socket!,
      { host: address, port },
      datagramHeader(upstream),
    );
    return {
      refuses,
      send: (payload) => {
        this.client.idleMs = 0;
        send(payload);
      },
    };
  }
}

/** Behind NAT a client does not know its outside port, so a port is believed only if none is likely. */
function believedPort({ host, port }: Endpoint, clientAddress: string): number | undefined {
  if (port === 0) return undefined;
  if (isSameAddress(host, clientAddress)) return port;
  const unspecified = host === '0.0.0.0' || host === '::';
  return unspecified && !mayReach(clientAddress, []) ? port : undefined;
}

function isSameAddress(one: string, other: string): boolean {
  return one === other || canonicalUid(one) === canonicalUid(other);
}

async function bindInRange(host: string, ports: ForwardUdpSettings['ports']): Promise<Socket> {
  if (!ports) return bindSocket({ host, port: 0 });
  const count = ports.last - ports.first + 1;
  const start = randomInt(count);
  for (let i = 0; i < Math.min(count, MAX_PORTS_TRIED); i++) {
    try {
      return await bindSocket({ host, port: ports.first + ((start + i) % count) });
    } catch (error) {
      if (codeOf(error) !== 'EADDRINUSE') throw error;
    }
  }
  throw new Error('the ports of udp_ports= are in use');
}
