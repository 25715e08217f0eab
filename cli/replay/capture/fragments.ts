import { MIB } from '../../../shared/bytes.js';
import type { Packet } from './packet.js';

const MAX_DATAGRAMS = 4096;
const MAX_HELD_BYTES = 16 * MIB;
const MAX_PIECES = 256;
/** Linux waits this long for the rest of a datagram. Its id may then be used again. */
const WAIT_MS = 30_000;

interface Piece {
  readonly offset: number;
  readonly length: number;
  readonly captured: Buffer;
}

interface Datagram {
  readonly firstMs: number;
  readonly firstNumber: number;
  readonly pieces: Piece[];
  /** The last fragment tells this. */
  length: number;
}

/** The fragments of an IP datagram wait here, in any order, until it is whole. */
export class Fragments {
  private readonly datagrams = new Map<string, Datagram>();
  private heldBytes = 0;

  /** `onLost` is called for each fragment whose datagram never becomes whole. */
  constructor(private readonly onLost: (packetNumber: number) => void) {}

  /** When the result is true, the packet has become the whole datagram. */
  join(packet: Packet, packetNumber: number): boolean {
    const { atMs, fragmentOffset: offset, length } = packet;
    this.makeRoom(atMs);
    const key = `${packet.place} ${packet.protocol} ${packet.ipId} ${packet.addresses.join()}`;
    let datagram = this.datagrams.get(key);
    if (!datagram) {
      datagram = { firstMs: atMs, firstNumber: packetNumber, pieces: [], length: Infinity };
      this.datagrams.set(key, datagram);
    }
    const { pieces } = datagram;
    if (pieces.some((piece) => piece.offset === offset && piece.length === length)) return false;
    const captured = Buffer.allocUnsafeSlow(packet.captured);
    packet.bytes.copy(captured, 0, packet.start, packet.end);
    const place = pieces.findLastIndex((piece) => piece.offset <= offset) + 1;
    pieces.splice(place, 0, { offset, length, captured });
    this.heldBytes += captured.length;
    if (!packet.hasMoreFragments) datagram.length = offset + length;
    if (reachOf(pieces, (piece) => piece.length) < datagram.length) {
      if (pieces.length >= MAX_PIECES) this.giveUp(key, datagram);
      return false;
    }
    const seen = reachOf(pieces, (piece) => piece.captured.length);
    packet.bytes = Buffer.allocUnsafe(Math.min(seen, datagram.length));
    for (const piece of pieces)
      if (piece.offset < packet.bytes.length) piece.captured.copy(packet.bytes, piece.offset);
    packet.start = 0;
    packet.end = packet.bytes.length;
    packet.length = datagram.length;
    this.remove(key, datagram);
    return true;
  }

  end(): void {
    for (const [key, datagram] of this.datagrams) this.giveUp(key, datagram);
  }

  private makeRoom(nowMs: number): void {
    for (const [key, datagram] of this.datagrams) {
      const isFull = this.datagrams.size >= MAX_DATAGRAMS || this.heldBytes > MAX_HELD_BYTES;
      if (!isFull && nowMs - datagram.firstMs < WAIT_MS) return;
      this.giveUp(key, datagram);
    }
  }

  private giveUp(key: string, datagram: Datagram): void {
    datagram.pieces.forEach(() => this.onLost(datagram.firstNumber));
    this.remove(key, datagram);
  }

  private remove(key: string, { pieces }: Datagram): void {
    for (const { captured } of pieces) this.heldBytes -= captured.length;
    this.datagrams.delete(key);
  }
}

/** The pieces cover the datagram without a gap up to here. */
function reachOf(pieces: readonly Piece[], lengthOf: (piece: Piece) => number): number {
  let reach = 0;
  for (const piece of pieces)
    if (piece.offset <= reach) reach = Math.max(reach, piece.offset + lengthOf(piece));
  return reach;
}
