import { createSocket, type Socket } from 'node:dgram';
import { lookup } from 'node:dns/promises';
import { once } from 'node:events';
import { isIPv6 } from 'node:net';
import { MIB } from '../../../shared/bytes.js';
import type { Endpoint } from '../../../shared/config/types.js';
import { formatEndpoint } from '../../../shared/net/address.js';
import { keyOf, listenFailure, openPort } from '../../../shared/net/listen.js';
import type { Sink } from './datagram-queue.js';

/** IPv4 carries no larger payload. */
export const MAX_DATAGRAM_BYTES = 65_507;
/** Node queues without a limit what the kernel does not take at once. */
const MAX_UNSENT_BYTES = MIB;
/** All clients of a `udp_proxy` share one socket, whose buffer must outlast a pause of the event loop. */
const RECEIVE_BUFFER_BYTES = 4 * MIB;
const NO_HEADER = Buffer.alloc(0);

export function socketFor(address: string): Socket {
  return createSocket(isIPv6(address) ? 'udp6' : 'udp4');
}

/** This binds a socket to an address, not a name. The caller must listen for errors. */
export async function bindSocket({ host, port }: Endpoint, fd?: number): Promise<Socket> {
  const socket = socketFor(host);
  try {
    // With a descriptor, the event comes before `bind` returns.
    const listening = once(socket, 'listening');
    socket.bind({ address: host, port, fd, exclusive: true });
    await listening;
    return socket;
  } catch (error) {
    socket.close();
    throw error;
  }
}

/** This opens the port of a `udp_proxy`. */
export function listenUdp(listen: Endpoint): Promise<Socket> {
  return openPort(keyOf(listen, 'udp'), async (fd) => {
    try {
      const socket = await bindSocket({ ...listen, host: (await lookup(listen.host)).address }, fd);
      // Linux takes as much of this as `net.core.rmem_max` allows.
      if (process.platform === 'linux') socket.setRecvBufferSize(RECEIVE_BUFFER_BYTES);
      return socket;
    } catch (error) {
      throw listenFailure(formatEndpoint(listen), 'udp_proxy', error);
    }
  });
}

/**
 * This sends to `peer`, or without one to where the socket is connected, with `header` in front.
 */
export function sinkOf(socket: Socket, peer?: Endpoint, header: Buffer = NO_HEADER): Sink {
  return {
    refuses(bytes) {
      if (header.length + bytes > MAX_DATAGRAM_BYTES) return 'size';
      return socket.getSendQueueSize() > MAX_UNSENT_BYTES ? 'queue' : undefined;
    },
    send(payload) {
      if (peer) socket.send([header, payload], peer.port, peer.host);
      else socket.send(payload);
    },
  };
}
