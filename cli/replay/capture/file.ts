// This file cuts a pcap or pcapng stream into frames. It holds no more than one record at a time.
import { MIB } from '../../../shared/bytes.js';
import type { Reader, Unreadable } from '../traffic.js';

/** A longer record means a damaged file. Linux's largest offloaded packet is half a MiB. */
const MAX_RECORD_BYTES = 16 * MIB;
const MAX_INTERFACES = 65_536;
/** This is the start of the year 2200. */
const LATEST_MS = 7_258_118_400_000;

const PCAP_MICROSECONDS = 0xa1b2c3d4;
const PCAP_NANOSECONDS = 0xa1b23c4d;
const PCAP_HEADER_BYTES = 24;
const PCAP_RECORD_BYTES = 16;

const BLOCK = { section: 0x0a0d0d0a, interface: 1, oldPacket: 2, simple: 3, stats: 5, packet: 6 };
const BYTE_ORDER_MARK = 0x1a2b3c4d;
const EMPTY_BLOCK_BYTES = 12;
const OPTION = { end: 0, dropped: 5, resolution: 9, offset: 14 };

/** One object is used for all frames of a file. */
export class Frame {
  bytes: Buffer = Buffer.alloc(0);
  start = 0;
  end = 0;
  /** The frame was this long before the capture cut it short. */
  wireLength = 0;
  linkType = 0;
  interfaceId = 0;
  atMs = 0;
  /** Frames count from 1, as in Wireshark. */
  number = 0;
}

interface Interface {
  readonly linkType: number;
  readonly snapLength: number;
  ticksPerMs: number;
  offsetMs: number;
}

export function isCapture(firstBytes: Buffer): boolean {
  if (firstBytes.length < 4) return false;
  const magics = [firstBytes.readUInt32LE(0), firstBytes.readUInt32BE(0)];
  return [PCAP_MICROSECONDS, PCAP_NANOSECONDS, BLOCK.section].some((one) => magics.includes(one));
}

/** Nothing after this point of a file can be found. */
class Damage extends Error {}

export class CaptureFile implements Reader {
  private readonly frame = new Frame();
  private format: 'pcap' | 'pcapng' | 'damaged' | undefined;
  private isLittleEndian = true;
  private interfaces: Interface[] = [];
  private view: DataView = new DataView(new ArrayBuffer(0));
  /** These pieces are the start of a record that needs at least `wanted` bytes in all. */
  private pieces: Buffer[] = [];
  private held = 0;
  private wanted = 0;

  constructor(
    private readonly onFrame: (frame: Frame) => void,
    private readonly unreadable: Unreadable,
  ) {}

  write(chunk: Buffer): void {
    try {
      while (chunk.length > 0 && this.format !== 'damaged') {
        // Only the record that spans two chunks is copied.
        const piece = this.held === 0 ? chunk : chunk.subarray(0, this.wanted - this.held);
        chunk = chunk.subarray(piece.length);
        this.held += piece.length;
        this.pieces.push(this.held < this.wanted ? Buffer.from(piece) : piece);
        if (this.held >= this.wanted) this.readHeld();
      }
    } catch (error) {
      if (!(error instanceof Damage)) throw error;
      this.format = 'damaged';
      this.unreadable.warn(
        `the capture is damaged after packet ${this.frame.number} (${error.message}); only what came before is counted`,
      );
    }
  }

  end(): void {
    if (this.held === 0 || this.format === 'damaged') return;
    this.unreadable.warn(
      `the capture ends midway, after packet ${this.frame.number}; what came before is counted`,
    );
  }

  private readHeld(): void {
    const bytes = this.pieces.length === 1 ? this.pieces[0]! : Buffer.concat(this.pieces);
    this.frame.bytes = bytes;
    this.view = new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
    let at = 0;
    let size;
    while ((size = this.sizeAt(at, bytes.length - at)) <= bytes.length - at) {
      if (this.format === 'pcapng') this.readBlock(at, size);
      else if (this.isPcapHeader(at)) this.readPcapHeader(at);
      else this.readRecord(at);
      at += size;
    }
    this.held = bytes.length - at;
    this.pieces = this.held > 0 ? [Buffer.from(bytes.subarray(at))] : [];
    this.wanted = this.held > 0 ? size : 0;
  }

  /** This is the size of a record, or of as much of its start as would tell the size. */
  private sizeAt(at: number, left: number): number {
    if (left < EMPTY_BLOCK_BYTES) return EMPTY_BLOCK_BYTES;
    if (this.format !== 'pcap' && this.u32(at) === BLOCK.section) {
      this.format = 'pcapng';
      this.isLittleEndian = this.view.getUint32(at + 8, true) === BYTE_ORDER_MARK;
      if (this.u32(at + 8) !== BYTE_ORDER_MARK) throw new Damage('a section has no byte order');
    }
    if (this.format === 'pcapng') {
      const size = this.u32(at + 4);
      if (size >= EMPTY_BLOCK_BYTES && size <= MAX_RECORD_BYTES && size % 4 === 0) return size;
      throw new Damage('a block has an impossible length');
    }
    if (this.isPcapHeader(at)) return PCAP_HEADER_BYTES;
    if (!this.format) throw new Damage('it is neither pcap nor pcapng');
    const captured = this.u32(at + 8);
    if (captured > MAX_RECORD_BYTES) throw new Damage('a packet has an impossible length');
    return PCAP_RECORD_BYTES + captured;
  }

  /** Files that were joined with `cat` have further headers. As a time, a magic number is in 2055. */
  private isPcapHeader(at: number): boolean {
    const little = this.view.getUint32(at, true);
    const big = this.view.getUint32(at);
    if (little === PCAP_MICROSECONDS || little === PCAP_NANOSECONDS)
      return this.view.getUint16(at + 4, true) === 2;
    return (
      (big === PCAP_MICROSECONDS || big === PCAP_NANOSECONDS) && this.view.getUint16(at + 4) === 2
    );
  }

  private readPcapHeader(at: number): void {
    this.format = 'pcap';
    this.isLittleEndian = this.view.getUint16(at + 4, true) === 2;
    const ticksPerMs = this.u32(at) === PCAP_NANOSECONDS ? 1e6 : 1e3;
    // The upper bits tell of checksums at the end of each frame, which IP's lengths leave out.
    const linkType = this.u32(at + 20) & 0xffff;
    this.interfaces = [{ linkType, snapLength: 0, ticksPerMs, offsetMs: 0 }];
  }

  private readRecord(at: number): void {
    const atMs = this.u32(at) * 1000 + this.u32(at + 4) / this.interfaces[0]!.ticksPerMs;
    this.emit(0, atMs, at + PCAP_RECORD_BYTES, this.u32(at + 8), this.u32(at + 12));
  }

  private readBlock(at: number, size: number): void {
    const type = this.u32(at);
    const end = at + size - 4;
    if (this.u32(end) !== size) throw new Damage('the two lengths of a block differ');
    if (type === BLOCK.packet || type === BLOCK.oldPacket) this.readPacket(type, at, end);
    else if (type === BLOCK.simple) this.readSimplePacket(at, end);
    else if (type === BLOCK.section) this.interfaces = [];
    else if (type === BLOCK.interface) this.readInterface(at, end);
    else if (type === BLOCK.stats) this.readStatistics(at, end);
  }

  private readPacket(type: number, at: number, end: number): void {
    if (at + 28 > end || at + 28 + this.u32(at + 20) > end)
      return this.skip('it is longer than its block');
    const id = type === BLOCK.packet ? this.u32(at + 8) : this.u16(at + 8);
    const from = this.interfaces[id];
    if (!from) return this.skip('its interface is not described');
    // A count of nanoseconds is too large for a double, so its halves are scaled apart.
    const high = this.u32(at + 12) * (2 ** 32 / from.ticksPerMs);
    const atMs = high + this.u32(at + 16) / from.ticksPerMs + from.offsetMs;
    this.emit(id, Math.round(atMs * 1e3) / 1e3, at + 28, this.u32(at + 20), this.u32(at + 24));
  }

  /** Such a block has no time, so it takes that of the packet before it. */
  private readSimplePacket(at: number, end: number): void {
    const from = this.interfaces[0];
    if (!from) return this.skip('its interface is not described');
    if (at + 12 > end) return this.skip('it is longer than its block');
    if (this.frame.atMs === 0) this.unreadable.warn('some packets have no time, and count in 1970');
    const wireLength = this.u32(at + 8);
    const captured = Math.min(wireLength, end - at - 12, from.snapLength || Infinity);
    this.emit(0, this.frame.atMs, at + 12, captured, wireLength);
  }

  private readInterface(at: number, end: number): void {
    if (at + 16 > end) throw new Damage('the description of an interface is too short');
    if (this.interfaces.length === MAX_INTERFACES) return;
    const [linkType, snapLength] = [this.u16(at + 8), this.u32(at + 12)];
    const described = { linkType, snapLength, ticksPerMs: 1e3, offsetMs: 0 };
    for (const [code, value, length] of this.options(at + 16, end)) {
      if (code === OPTION.resolution && length === 1) {
        const power = this.view.getUint8(value);
        described.ticksPerMs = (power < 128 ? 10 ** power : 2 ** (power - 128)) / 1000;
      } else if (code === OPTION.offset && length === 8) {
        described.offsetMs = Number(this.view.getBigInt64(value, this.isLittleEndian)) * 1000;
      }
    }
    this.interfaces.push(described);
  }

  private readStatistics(at: number, end: number): void {
    for (const [code, value, length] of this.options(at + 20, end)) {
      if (code !== OPTION.dropped || length !== 8) continue;
      const dropped = this.view.getBigUint64(value, this.isLittleEndian);
      if (dropped > 0) this.unreadable.warn(`the program that made it dropped ${dropped} packets`);
    }
  }

  private *options(at: number, end: number): Generator<[code: number, at: number, length: number]> {
    while (at + 4 <= end && this.u16(at) !== OPTION.end) {
      const length = this.u16(at + 2);
      if (at + 4 + length > end) return;
      yield [this.u16(at), at + 4, length];
      at += 4 + 4 * Math.ceil(length / 4);
    }
  }

  private emit(id: number, atMs: number, start: number, captured: number, length: number): void {
    if (!(atMs >= 0 && atMs < LATEST_MS)) return this.skip('its time is impossible');
    const { frame } = this;
    frame.number++;
    frame.interfaceId = id;
    frame.linkType = this.interfaces[id]!.linkType;
    frame.atMs = atMs;
    frame.start = start;
    frame.end = start + captured;
    frame.wireLength = Math.max(length, captured);
    this.onFrame(frame);
  }

  private skip(cause: string): void {
    this.unreadable.add('packet', cause, ++this.frame.number);
  }

  private u16(at: number): number {
    return this.view.getUint16(at, this.isLittleEndian);
  }

  private u32(at: number): number {
    return this.view.getUint32(at, this.isLittleEndian);
  }
}
