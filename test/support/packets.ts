// Packets and capture files, built byte by byte. Benchmarks use this file too.
import ipaddr from 'ipaddr.js';

export const [FIN, SYN, RST, ACK] = [1, 2, 4, 16];
export const NOON_MS = Date.parse('2026-06-10T12:00:00Z');

export interface Frame {
  atMs: number;
  bytes: Buffer;
}

const join = (...parts: (Buffer | number[])[]) => Buffer.concat(parts.map((p) => Buffer.from(p)));
export const be16 = (value: number) => [(value >> 8) & 255, value & 255];
export const be32 = (value: number) => [...be16(value >>> 16), ...be16(value)];
const addressBytes = (text: string) => ipaddr.parse(text).toByteArray();

/** `fragment` is the offset, and whether more fragments follow. */
export function ip(
  from: string,
  to: string,
  protocol: number,
  body: Buffer,
  fragment?: [number, boolean],
) {
  const addresses = [...addressBytes(from), ...addressBytes(to)];
  const [offset, more] = fragment ?? [0, false];
  if (!from.includes(':')) {
    const place = be16((offset / 8) | (more ? 0x2000 : 0));
    return join(
      [0x45, 0, ...be16(20 + body.length), 0, 7, ...place, 64, protocol, 0, 0, ...addresses],
      body,
    );
  }
  if (fragment) body = join([protocol, 0, ...be16(offset | Number(more)), 0, 0, 0, 7], body);
  return join(
    [0x60, 0, 0, 0, ...be16(body.length), fragment ? 44 : protocol, 64, ...addresses],
    body,
  );
}

export function udp(from: number, to: number, payload: Buffer) {
  return join([...be16(from), ...be16(to), ...be16(8 + payload.length), 0, 0], payload);
}

export function tcp(
  from: number,
  to: number,
  seq: number,
  ack: number,
  flags: number,
  payload: Buffer,
) {
  return join(
    [...be16(from), ...be16(to), ...be32(seq), ...be32(ack), 0x50, flags, 255, 255, 0, 0, 0, 0],
    payload,
  );
}

const etherType = (packet: Buffer) => be16(packet[0] >> 4 === 6 ? 0x86dd : 0x0800);
const MACS = Array(12).fill(2);

/** Each has its link type, and puts its header before an IP packet. */
export const LINKS: Record<string, [number, (packet: Buffer) => Buffer]> = {
  ethernet: [1, (p) => join(MACS, etherType(p), p, Buffer.alloc(Math.max(0, 46 - p.length)))],
  'two VLANs': [1, (p) => join(MACS, [0x88, 0xa8, 0, 1, 0x81, 0, 0, 2], etherType(p), p)],
  pppoe: [
    1,
    (p) =>
      join(
        MACS,
        [0x88, 0x64, 0x11, 0, 0, 1, ...be16(p.length + 2), 0, p[0] >> 4 === 6 ? 0x57 : 0x21],
        p,
      ),
  ],
  cooked: [113, (p) => join(Buffer.alloc(14), etherType(p), p)],
  'cooked v2': [276, (p) => join(etherType(p), Buffer.alloc(18), p)],
  loopback: [0, (p) => join([p[0] >> 4 === 6 ? 30 : 2, 0, 0, 0], p)],
  raw: [101, (p) => p],
};

/** A TCP connection that adds its raw IP packets to `frames`. */
export class Connection {
  /** Both sequence numbers wrap early. */
  private readonly next = { up: 2 ** 32 - 100, down: 2 ** 32 - 3000 };
  readonly frames: Frame[] = [];

  constructor(
    readonly client: string,
    public atMs = NOON_MS,
    readonly port = 40_000,
    readonly server = client.includes(':') ? '2001:db8::80' : '198.51.100.1',
    firstSeq?: number,
  ) {
    this.next.up = firstSeq ?? this.next.up;
    this.segment('up', SYN).segment('down', SYN | ACK);
  }

  segment(way: 'up' | 'down', flags: number, payload: Buffer = Buffer.alloc(0)) {
    const { client, server, port, next } = this;
    const bytes =
      way === 'up'
        ? ip(client, server, 6, tcp(port, 8443, next.up, next.down, flags, payload))
        : ip(server, client, 6, tcp(8443, port, next.down, next.up, flags, payload));
    next[way] += payload.length + (flags & (SYN | FIN) ? 1 : 0);
    this.frames.push({ atMs: this.atMs, bytes });
    return this;
  }

  /** A number stands for that many zeros. */
  send(way: 'up' | 'down', data: Buffer | string | number, size = 1400) {
    const bytes = typeof data === 'number' ? Buffer.alloc(data) : Buffer.from(data);
    for (let at = 0; at < bytes.length; at += size)
      this.segment(way, ACK, bytes.subarray(at, at + size));
    return this;
  }

  at(atMs: number) {
    this.atMs = atMs;
    return this;
  }

  close() {
    return this.segment('down', FIN | ACK)
      .segment('up', FIN | ACK)
      .segment('down', ACK);
  }
}

/** The name comes after a long extension, and the handshake is split into records. */
export function clientHello(name: string, recordBytes = 16_384) {
  const text = Buffer.from(name);
  const serverName = join(
    [0, 0, ...be16(text.length + 5), ...be16(text.length + 3), 0, ...be16(text.length)],
    text,
  );
  const extensions = join([0, 21, ...be16(1800)], Buffer.alloc(1800), serverName);
  const body = join(
    [3, 3],
    Buffer.alloc(32),
    [0, 0, 2, 0x13, 1, 1, 0, ...be16(extensions.length)],
    extensions,
  );
  const hello = join([1, 0, ...be16(body.length)], body);
  const records = [];
  for (let at = 0; at < hello.length; at += recordBytes) {
    const part = hello.subarray(at, at + recordBytes);
    records.push(join([22, 3, 1, ...be16(part.length)], part));
  }
  return Buffer.concat(records);
}

export interface FileOptions {
  link?: string;
  bigEndian?: boolean;
  nanoseconds?: boolean;
  snap?: number;
}

function numbers({ bigEndian }: FileOptions) {
  const order = (bytes: number[]) => (bigEndian ? bytes : bytes.reverse());
  return { u16: (n: number) => order(be16(n)), u32: (n: number) => order(be32(n)) };
}

export const PCAP_HEADER_BYTES = 24;

export function pcap(frames: Frame[], options: FileOptions = {}) {
  const { link = 'ethernet', nanoseconds, snap = 262_144 } = options;
  const { u16, u32 } = numbers(options);
  const [type, wrap] = LINKS[link];
  const magic = u32(nanoseconds ? 0xa1b23c4d : 0xa1b2c3d4);
  const records = frames.map(({ atMs, bytes }) => {
    const whole = wrap(bytes);
    const kept = whole.subarray(0, snap);
    const time = [
      ...u32(Math.floor(atMs / 1000)),
      ...u32((atMs % 1000) * (nanoseconds ? 1e6 : 1e3)),
    ];
    return join(time, u32(kept.length), u32(whole.length), kept);
  });
  return Buffer.concat([
    join(magic, u16(2), u16(4), Buffer.alloc(8), u32(snap), u32(type)),
    ...records,
  ]);
}

/** One section. Its packets take turns among two interfaces, of which the second is raw IP. */
export function pcapng(frames: Frame[], options: FileOptions = {}) {
  const { link = 'ethernet', nanoseconds, snap = 262_144 } = options;
  const { u16, u32 } = numbers(options);
  const block = (type: number, body: Buffer) => {
    const padded = Buffer.concat([body], 4 * Math.ceil(body.length / 4));
    return join(u32(type), u32(padded.length + 12), padded, u32(padded.length + 12));
  };
  const links = [LINKS[link], LINKS.raw];
  const resolution = nanoseconds ? [...u16(9), ...u16(1), 9, 0, 0, 0] : [];
  return Buffer.concat([
    block(0x0a0d0d0a, join(u32(0x1a2b3c4d), u16(1), u16(0), Buffer.alloc(8, 255))),
    ...links.map(([type]) => block(1, join(u16(type), u16(0), u32(snap), resolution))),
    block(0x0bad, Buffer.from('a block of an unknown type')),
    ...frames.map(({ atMs, bytes }, i) => {
      const whole = links[i % 2][1](bytes);
      const kept = whole.subarray(0, snap);
      const ticks = BigInt(atMs) * (nanoseconds ? 1_000_000n : 1000n);
      const time = [...u32(Number(ticks >> 32n)), ...u32(Number(ticks & 0xffffffffn))];
      return block(6, join(u32(i % 2), time, u32(kept.length), u32(whole.length), kept));
    }),
  ]);
}
