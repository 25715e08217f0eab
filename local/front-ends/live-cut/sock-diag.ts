// Linux's sock_diag interface, which `ss` uses too. Names and numbers are those of sock_diag(7),
// linux/inet_diag.h and linux/tcp.h.
import { constants, endianness } from 'node:os';
import { getSystemErrorName } from 'node:util';
import ipaddr from 'ipaddr.js';
import { KIB } from '../../../shared/bytes.js';
import { Failure } from '../../../shared/failure.js';
import { loadKoffi } from '../../../shared/koffi.js';
import type { Endpoint } from '../../../shared/net/address.js';

const [AF_INET, AF_INET6, AF_NETLINK] = [2, 10, 16];
const [SOCK_RAW, SOCK_CLOEXEC, NETLINK_SOCK_DIAG] = [3, 0o2000000, 4];
const [SOL_SOCKET, SO_PEERCRED, MSG_DONTWAIT] = [1, process.arch === 'ppc64' ? 21 : 17, 0x40];
const [NLMSG_ERROR, NLMSG_DONE, SOCK_DIAG_BY_FAMILY, SOCK_DESTROY] = [2, 3, 20, 21];
const [NLM_F_REQUEST, NLM_F_ACK, NLM_F_DUMP] = [0x1, 0x4, 0x300];
const [INET_DIAG_REQ_BYTECODE, INET_DIAG_INFO] = [1, 2];
const [BC_JMP, BC_S_GE, BC_S_LE] = [1, 2, 3];
const [IPPROTO_TCP, IPPROTO_UDP] = [6, 17];
const [TCP_ESTABLISHED, TCP_CLOSE, TCP_CLOSE_WAIT, TCP_LISTEN] = [1, 7, 8, 10];
const KINDS = {
  connected: { protocol: IPPROTO_TCP, states: (1 << TCP_ESTABLISHED) | (1 << TCP_CLOSE_WAIT) },
  listening: { protocol: IPPROTO_TCP, states: 1 << TCP_LISTEN },
  // The kernel calls a UDP socket without a peer closed.
  udp: { protocol: IPPROTO_UDP, states: 1 << TCP_CLOSE },
};
const { ENOENT, ESTALE } = constants.errno;
const LITTLE = endianness() === 'LE';

/** These are offsets from the start of a message, and so include its `nlmsghdr`. */
const REQUEST = { family: 16, protocol: 17, ext: 18, states: 20, id: 24, end: 72 };
const REPLY = {
  error: 16,
  family: 16,
  state: 17,
  id: 20,
  unread: 72,
  unsent: 76,
  uid: 80,
  end: 88,
};
const ID = { port: 0, peerPort: 2, host: 4, peerHost: 20, cookie: 40, end: 48 };
const TCP_INFO = { bytesAcked: 120, bytesReceived: 128, notSent: 144, end: 148 };
/** The kernel tries a filter's ranges one by one on every socket. */
const MAX_PORT_RANGES = 64;

/**
 * An id is a socket's `inet_diag_sockid`, followed by its family, as Latin-1. It includes the cookie,
 * which Linux gives to no other socket until the next boot, so a reused port has another id.
 */
export type SocketId = string;

export interface Reading {
  /** The peer has acknowledged this many bytes. */
  readonly acked: number;
  /** The program has written this many bytes more, which wait in the send buffer. */
  readonly unsent: number;
  readonly received: number;
  /** The program has not yet read this many of the bytes received. */
  readonly unread: number;
}

export interface SocketInfo extends Reading {
  readonly id: SocketId;
  /** This is the number of the Unix user who owns the socket. */
  readonly owner: number;
}

/** The kernel answers within the call that asks, so no method waits. */
export class SockDiag {
  private readonly koffi = loadKoffi();
  private readonly libc = this.koffi.load(null);
  private readonly send = this.libc.func('long send(int, const void *, size_t, int)');
  private readonly recv = this.libc.func('long recv(int, void *, size_t, int)');
  private readonly getsockopt = this.libc.func('int getsockopt(int, int, int, void *, void *)');
  private readonly request = Buffer.alloc(2 * KIB);
  private readonly reply = Buffer.alloc(32 * KIB);
  private readonly requestView = new DataView(this.request.buffer);
  private readonly replyView = new DataView(this.reply.buffer);
  private readonly fd: number;

  constructor() {
    const socket = this.libc.func('int socket(int, int, int)');
    this.fd = socket(AF_NETLINK, SOCK_RAW | SOCK_CLOEXEC, NETLINK_SOCK_DIAG) as number;
    if (this.fd < 0) throw failure('open a netlink socket', this.koffi.errno());
  }

  /** This finds the TCP connection between two ends. Both hosts must be addresses. */
  find(local: Endpoint, peer: Endpoint): SocketInfo | undefined {
    const { request } = this;
    const [host, peerHost] = [bytesOf(local.host), bytesOf(peer.host)];
    if (host.length !== peerHost.length) return undefined;
    request.fill(0, REQUEST.id, REQUEST.end).fill(0xff, REQUEST.id + ID.cookie, REQUEST.end);
    request.writeUInt16BE(local.port, REQUEST.id + ID.port);
    request.writeUInt16BE(peer.port, REQUEST.id + ID.peerPort);
    request.set(host, REQUEST.id + ID.host);
    request.set(peerHost, REQUEST.id + ID.peerHost);
    request[REQUEST.family] = host.length === 4 ? AF_INET : AF_INET6;
    return this.lookUp() ? this.infoAt(0) : undefined;
  }

  /** The result is undefined once the socket has gone. */
  read(id: SocketId): Reading | undefined {
    this.setId(id);
    return this.lookUp() ? this.readingAt(0) : undefined;
  }

  /** Bytes that are on their way arrive before a reset does, so this counts them as acknowledged. */
  readBeforeReset(id: SocketId): Reading | undefined {
    const reading = this.read(id);
    if (!reading) return undefined;
    const notSent = this.replyView.getUint32(this.tcpInfoAt(0) + TCP_INFO.notSent, LITTLE);
    const unsent = Math.min(notSent, reading.unsent);
    return { ...reading, acked: reading.acked + reading.unsent - unsent, unsent };
  }

  /** This resets a connection, and tells whether it was still there. It needs CAP_NET_ADMIN. */
  destroy(id: SocketId): boolean {
    this.setId(id);
    this.ask(SOCK_DESTROY, NLM_F_ACK);
    this.receive();
    const errno = this.errnoAt(0);
    if (errno === 0 || errno === ENOENT || errno === ESTALE) return errno === 0;
    // A socket that has just gone into TIME_WAIT may give the error of a kernel that closes none.
    if (!this.read(id)) return false;
    throw failure('close a connection', errno);
  }

  /** This lists the connections on the same local ports as these sockets, and of the same families. */
  listBeside(sockets: readonly { readonly id: SocketId }[]): SocketInfo[] {
    const [ports, families] = [new Set<number>(), new Set<number>()];
    for (const { id } of sockets) {
      ports.add(localPortOf(id));
      families.add(id.charCodeAt(ID.end));
    }
    return this.list(ports, 'connected', families);
  }

  /** This lists the sockets on these local ports. The kernel walks its table once for each family. */
  list(
    ports: ReadonlySet<number>,
    kind: keyof typeof KINDS,
    families: Iterable<number> = [AF_INET, AF_INET6],
  ): SocketInfo[] {
    const { protocol, states } = KINDS[kind];
    if (ports.size === 0) return [];
    const sockets: SocketInfo[] = [];
    this.request.fill(0, REQUEST.id, REQUEST.end);
    const length = this.setPortFilter(ports);
    for (const family of families) {
      this.request[REQUEST.family] = family;
      this.ask(SOCK_DIAG_BY_FAMILY, NLM_F_DUMP, length, protocol, states);
      for (const at of this.dump()) sockets.push(this.infoAt(at));
    }
    return sockets.filter(({ id }) => ports.has(localPortOf(id)));
  }

  /** This gives the user at the other end of a Unix socket. */
  peerOwner(fd: number): number | undefined {
    const [credentials, size] = [new Uint32Array(3), Uint32Array.of(12)];
    const failed = this.getsockopt(fd, SOL_SOCKET, SO_PEERCRED, credentials, size) !== 0;
    return failed ? undefined : credentials[1];
  }

  close(): void {
    this.libc.func('int close(int)')(this.fd);
  }

  private setId(id: SocketId): void {
    this.request.write(id, REQUEST.id, ID.end, 'latin1');
    this.request[REQUEST.family] = id.charCodeAt(ID.end);
  }

  /** Where there is no such connection, the kernel offers the port's listener, which is none. */
  private lookUp(): boolean {
    this.ask(SOCK_DIAG_BY_FAMILY, 0);
    this.receive();
    const errno = this.errnoAt(0);
    if (errno === ENOENT || errno === ESTALE) return false;
    if (errno !== 0) throw failure('read a socket', errno);
    return this.reply[REPLY.state] !== TCP_LISTEN && this.tcpInfoAt(0) > 0;
  }

  private ask(
    type: number,
    flags: number,
    length = REQUEST.end,
    protocol = IPPROTO_TCP,
    states = ~0,
  ): void {
    const view = this.requestView;
    view.setUint32(0, length, LITTLE);
    view.setUint16(4, type, LITTLE);
    view.setUint16(6, NLM_F_REQUEST | flags, LITTLE);
    view.setUint8(REQUEST.protocol, protocol);
    view.setUint8(REQUEST.ext, 1 << (INET_DIAG_INFO - 1));
    view.setInt32(REQUEST.states, states, LITTLE);
    if (this.send(this.fd, this.request, length, 0) < 0)
      throw failure('take a question', this.koffi.errno());
  }

  private receive(): number {
    const length = this.recv(this.fd, this.reply, this.reply.length, MSG_DONTWAIT) as number;
    if (length < 0) throw failure('give an answer', this.koffi.errno());
    return length;
  }

  /** This yields the offset of each socket's message in the reply. */
  private *dump(): Generator<number> {
    for (;;) {
      const length = this.receive();
      for (let at = 0; at < length; at += aligned(this.replyView.getUint32(at, LITTLE))) {
        const errno = this.errnoAt(at);
        if (errno !== 0) throw failure('list sockets', errno);
        if (this.replyView.getUint16(at + 4, LITTLE) === NLMSG_DONE) return;
        yield at;
      }
    }
  }

  private errnoAt(at: number): number {
    const type = this.replyView.getUint16(at + 4, LITTLE);
    const hasError = type === NLMSG_ERROR || type === NLMSG_DONE;
    return hasError ? -this.replyView.getInt32(at + REPLY.error, LITTLE) : 0;
  }

  /** The result is 0 for a socket without byte counts, such as one in TIME_WAIT. */
  private tcpInfoAt(message: number): number {
    const view = this.replyView;
    const end = message + view.getUint32(message, LITTLE);
    for (let at = message + REPLY.end; at < end; at += aligned(view.getUint16(at, LITTLE))) {
      if (view.getUint16(at + 2, LITTLE) !== INET_DIAG_INFO) continue;
      return view.getUint16(at, LITTLE) >= 4 + TCP_INFO.end ? at + 4 : 0;
    }
    return 0;
  }

  private readingAt(at: number): Reading {
    const view = this.replyView;
    const info = this.tcpInfoAt(at);
    return {
      acked: info && Number(view.getBigUint64(info + TCP_INFO.bytesAcked, LITTLE)),
      unsent: view.getUint32(at + REPLY.unsent, LITTLE),
      received: info && Number(view.getBigUint64(info + TCP_INFO.bytesReceived, LITTLE)),
      unread: view.getUint32(at + REPLY.unread, LITTLE),
    };
  }

  private infoAt(at: number): SocketInfo {
    const { acked, unsent, received, unread } = this.readingAt(at);
    const owner = this.replyView.getUint32(at + REPLY.uid, LITTLE);
    // The family overwrites a field that is not needed, so that the id is one piece of text.
    this.reply[at + REPLY.id + ID.end] = this.reply[at + REPLY.family]!;
    const id = this.reply.toString('latin1', at + REPLY.id, at + REPLY.id + ID.end + 1);
    return { id, owner, acked, unsent, received, unread };
  }

  /**
   * This appends a filter to the request, and returns the new length. Each step says how far to jump
   * if its test holds, and if not. A jump to the very end accepts a socket, and one past it rejects.
   */
  private setPortFilter(ports: ReadonlySet<number>): number {
    const view = this.requestView;
    const ranges = rangesOf(ports);
    const end = REQUEST.end + 4 + 20 * ranges.length + 4;
    let at = REQUEST.end + 4;
    const step = (code: number, yes: number, no: number): void => {
      view.setUint8(at, code);
      view.setUint8(at + 1, yes);
      view.setUint16(at + 2, no, LITTLE);
      at += 4;
    };
    view.setUint16(REQUEST.end, end - REQUEST.end, LITTLE);
    view.setUint16(REQUEST.end + 2, INET_DIAG_REQ_BYTECODE, LITTLE);
    for (const [first, last] of ranges) {
      step(BC_S_GE, 8, 20);
      step(0, 0, first);
      step(BC_S_LE, 8, 12);
      step(0, 0, last);
      step(BC_JMP, 4, end - at);
    }
    step(BC_JMP, 4, 8);
    return end;
  }
}

export function localPortOf(id: SocketId): number {
  return id.charCodeAt(ID.port) * 256 + id.charCodeAt(ID.port + 1);
}

/** The host is only fit for comparing, with another of the same family. */
export function localAddressOf(id: SocketId): { family: number; host: string } {
  return { family: id.charCodeAt(ID.end), host: id.slice(ID.host, ID.peerHost) };
}

/** The kernel finds the IPv4 connections of a dual-stack listener under their IPv4 addresses. */
function bytesOf(address: string): number[] {
  if (!address.includes(':')) return address.split('.').map(Number);
  return ipaddr.process(address.replace(/%.*/, '')).toByteArray();
}

function rangesOf(ports: ReadonlySet<number>): [first: number, last: number][] {
  const sorted = [...ports].sort((a, b) => a - b);
  const ranges: [number, number][] = [];
  for (const port of sorted) {
    const range = ranges.at(-1);
    if (range && (range[1] === port - 1 || ranges.length === MAX_PORT_RANGES)) range[1] = port;
    else ranges.push([port, port]);
  }
  return ranges;
}

function aligned(length: number): number {
  return Math.max(4, (length + 3) & ~3);
}

function failure(action: string, errno: number): Failure {
  return new Failure(`the kernel would not ${action} (${getSystemErrorName(-errno)})`);
}
