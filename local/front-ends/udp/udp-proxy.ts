import type { RemoteInfo } from 'node:dgram';
import type { LookupAddress } from 'node:dns';
import { lookup } from 'node:dns/promises';
import { networkInterfaces } from 'node:os';
import type { UdpProxyConfig } from '../../../shared/config/types.js';
import { messageOf } from '../../../shared/failure.js';
import {
  formatEndpoint,
  ipv6Network,
  rangeMatcher,
  unmapAddress,
} from '../../../shared/net/address.js';
import type { FrontEnd, FrontEndContext } from '../front-end.js';
import { parseProxyHeader } from '../relay/proxy-protocol.js';
import { SessionTable } from './session-table.js';
import type { Session } from './session.js';
import { listenUdp, sinkOf } from './sockets.js';

const LOOKUP_KEEP_MS = 10_000;
/** Version 2 of the PROXY protocol starts with this byte, and has its addresses after 16 bytes. */
const V2_FIRST_BYTE = 0x0d;
const V2_ADDRESSES_AT = 16;

/** This relays each client's datagrams to one upstream, and the upstream's answers back. */
export async function startUdpProxy(
  config: UdpProxyConfig,
  context: FrontEndContext,
): Promise<FrontEnd> {
  const listen = formatEndpoint(config.listen);
  const socket = await listenUdp(config.listen);
  const table = new SessionTable('udp_proxy', listen, config.udp, context);
  const sessions = new Map<string, Session>();
  const trusts = rangeMatcher(config.trust ?? []);
  const resolve = cachedLookup(config.upstream.host);

  function open(key: string, peer: RemoteInfo, address: string): Session | undefined {
    const client = ipv6Network(address, config.ipv6PrefixBits ?? 128);
    const session = table.open({
      client,
      uid: config.uid ?? client,
      address,
      dst: config.dst,
      port: config.upstream.port,
      resolve,
      replyTo: () => sinkOf(socket, { host: peer.address, port: peer.port }),
      onClose: () => sessions.delete(key),
    });
    if (session) sessions.set(key, session);
    return session;
  }

  function receive(datagram: Buffer, peer: RemoteInfo): void {
    if (peer.port === 0) return table.dropped('source');
    const sender = unmapAddress(peer.address);
    const client = config.proxyProtocol && trusts(sender) ? readHeader(datagram) : NO_HEADER;
    if (!client) {
      table.warn(`${sender} sent no PROXY header of version 2, which proxy_protocol=on requires`);
      return table.dropped('malformed');
    }
    const key = `${peer.address} ${peer.port} ${client.id}`;
    const session = sessions.get(key) ?? open(key, peer, client.address ?? sender);
    session?.send(datagram.subarray(client.headerBytes));
  }

  socket.on('message', (datagram, peer) => table.guard(() => receive(datagram, peer)));
  socket.on('error', (error) => table.warn(messageOf(error)));
  context.log.info(`udp_proxy ${listen} is listening`);
  if (hasSeveralAddresses(config.listen.host)) {
    context.log.warn(
      `udp_proxy ${listen}: this machine has several addresses, and an answer may leave from another than the client asked; give each address a udp_proxy of its own`,
    );
  }
  return {
    // UDP has no transfers that end by themselves, so there is nothing to drain.
    async close() {
      socket.removeAllListeners('message');
      await table.close();
      await new Promise<void>((closed) => setImmediate(() => socket.close(closed)));
    },
  };
}

interface Header {
  readonly headerBytes: number;
  readonly address?: string | undefined;
  /** A balancer may send for many clients from one port, and this tells them apart. */
  readonly id: string;
}

const NO_HEADER: Header = { headerBytes: 0, id: '' };

function readHeader(datagram: Buffer): Header | undefined {
  const header = datagram[0] === V2_FIRST_BYTE ? parseProxyHeader(datagram) : 'invalid';
  if (typeof header === 'string') return undefined;
  const { length, source } = header;
  if (!source) return { headerBytes: length, id: '' };
  const addressBytes = datagram[13]! >> 4 === 1 ? 4 : 16;
  const port = datagram.readUInt16BE(V2_ADDRESSES_AT + 2 * addressBytes);
  return { headerBytes: length, address: source, id: `${source} ${port}` };
}

/** Every DNS query of a client may be a new session, so they share a look-up for a while. */
function cachedLookup(host: string): () => Promise<LookupAddress[]> {
  let last: { found: Promise<LookupAddress[]>; untilMs: number } | undefined;
  return () => {
    if (last && performance.now() < last.untilMs) return last.found;
    last = { found: lookup(host, { all: true }), untilMs: performance.now() + LOOKUP_KEEP_MS };
    last.found.catch(() => (last = undefined));
    return last.found;
  };
}

/** Node does not tell to which address a datagram was sent, so the kernel picks the answer's. */
function hasSeveralAddresses(host: string): boolean {
  if (host !== '0.0.0.0' && host !== '::') return false;
  const own = Object.values(networkInterfaces()).flatMap((list) => list ?? []);
  const count = (family: string): number =>
    own.filter((one) => one.family === family && !one.internal && !one.scopeid).length;
  return count('IPv4') > 1 || (host === '::' && count('IPv6') > 1);
}
