import { createSocket } from 'node:dgram';
import { once } from 'node:events';
import { onTestFinished } from 'vitest';
import { until } from './wait.js';
import { Wire } from './wire.js';

/** A UDP socket on loopback that keeps what it receives, until the running test ends. */
export async function udpPeer(host = '127.0.0.1', port = 0) {
  const socket = createSocket({
    type: host.includes(':') ? 'udp6' : 'udp4',
    recvBufferSize: 1 << 20,
  });
  const received: Buffer[] = [];
  const senders: number[] = [];
  socket.on('message', (datagram, from) => {
    received.push(datagram);
    senders.push(from.port);
  });
  await once(socket.bind(port, host), 'listening');
  onTestFinished(() => void socket.close());
  const loopback = host.includes(':') ? '::1' : '127.0.0.1';
  return {
    socket,
    received,
    senders,
    port: socket.address().port,
    send: (to: number, ...parts: (Buffer | string)[]) => socket.send(parts, to, loopback),
    has: (count: number) => until(`${count} datagrams`, () => received.length >= count),
  };
}

export async function udpEcho(host?: string) {
  const peer = await udpPeer(host);
  peer.socket.on('message', (datagram, from) =>
    peer.socket.send(datagram, from.port, from.address),
  );
  return peer;
}

const portBytes = (port: number) => [port >> 8, port & 255];

/** The SOCKS5 header of a datagram to or from an IPv4 address, or to a name. */
export function socksHeader(port: number, host = '127.0.0.1') {
  const address = /^[\d.]+$/.test(host)
    ? [1, ...host.split('.').map(Number)]
    : [3, host.length, ...Buffer.from(host)];
  return Buffer.of(0, 0, 0, ...address, ...portBytes(port));
}

/** Asks for UDP ASSOCIATE, and gives the answer's status, address and port. */
export async function associate(proxyPort: number, { login = '', clientPort = 0 } = {}) {
  const fields = login.split(':').flatMap((text) => [text.length, ...Buffer.from(text)]);
  const greeting = login ? [5, 1, 2, 1, ...fields] : [5, 1, 0];
  const wire = await Wire.open(proxyPort);
  let answer = Buffer.alloc(0);
  wire.socket.on('data', (chunk) => (answer = Buffer.concat([answer, chunk])));
  wire.socket.write(Buffer.of(...greeting, 5, 3, 0, 1, 0, 0, 0, 0, ...portBytes(clientPort)));
  await until('the answer', () => answer.length >= (login ? 14 : 12));
  const reply = answer.subarray(-10);
  return {
    wire,
    status: reply[1],
    host: reply.subarray(4, 8).join('.'),
    port: reply.readUInt16BE(8),
  };
}
