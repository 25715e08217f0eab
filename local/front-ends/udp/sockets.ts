import { createSocket, type Socket } from 'node:dgram';
import { once } from 'node:events';
import { isIPv6 } from 'node:net';
import { MIB } from '../../../shared/bytes.js';
import type { Endpoint } from '../../../shared/config/types.js';
import type { Sink } from './datagram-queue.js';

/** IPv4 carries no larger payload. */
export const MAX_DATAGRAM_BYTES = 65_507;
/** Node queues without a limit what the kernel does not take at once. */
const MAX_UNSENT_BYTES = MIB;
const NO_HEADER = Buffer.alloc(0);

export function socketFor(address: string): Socket {
  return createSocket(isIPv6(address) ? 'udp6' : 'udp4');
}

/** Binds a socket to an address, not a name. The caller must listen for errors. */
export async function bindSocket({ host, port }: Endpoint): Promise<Socket> {
  const socket = socketFor(host);
  try {
    await once(socket.bind({ address: host, port, exclusive: true }), 'listening');
    return socket;
  } catch (error) {
    socket.close();
    throw error;
  }
}

/** Sends to `peer`, or without one to where the socket is connected, with `header` in front. */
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
