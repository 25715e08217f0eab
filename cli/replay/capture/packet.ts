// This file reads the link, IP and transport headers of a frame. Lengths come from the headers, and
// not from the frame, which may be padded or cut short.
import type { Frame } from './file.js';

export const TCP = 6;
export const UDP = 17;
export const FLAG = { fin: 1, syn: 2, rst: 4, ack: 16 } as const;

/** This is no fault: the packet has nothing that a quota counts. */
export const OTHER_PROTOCOL = 'it is neither TCP nor UDP';
const CUT_SHORT = 'it ends inside its headers';
const BAD_LENGTH = 'its headers give impossible lengths';

const LINK = { ethernet: 1, cooked: 113, cooked2: 276 };
/** BSD's loopback puts an address family first, in a numbering that differs between systems. */
const LOOPBACK_LINKS = [0, 108];
const RAW_LINKS = [12, 14, 101, 228, 229];
const ETHER = { ipv4: 0x0800, ipv6: 0x86dd, pppoe: 0x8864, mpls: 0x8847 };
const VLAN_TYPES = [0x8100, 0x88a8, 0x9100];
const PPP = { ipv4: 0x21, ipv6: 0x57 };

const IPV6_FRAGMENT = 44;
const AUTHENTICATION = 51;
/** These are the hop-by-hop, routing, destination and mobility headers. */
const IPV6_EXTENSIONS = [0, 43, 60, 135];

/** One object is used for all packets. A step that fails returns the cause. */
export class Packet {
  bytes: Buffer = Buffer.alloc(0);
  atMs = 0;
  /** This tells apart the places where one capture may see a packet twice. */
  place = 0;
  isIpv6 = false;
  /** The source is in words 0 to 3, and the destination in 4 to 7. IPv4 uses the first of each. */
  readonly addresses = new Int32Array(8);
  protocol = 0;
  ipId = 0;
  fragmentOffset = 0;
  hasMoreFragments = false;
  sourcePort = 0;
  destinationPort = 0;
  seq = 0;
  ack = 0;
  flags = 0;
  udpChecksum = 0;
  /** What follows the headers that have been read begins here, and was `length` long on the wire. */
  start = 0;
  length = 0;
  /** The captured part of it ends here. */
  end = 0;

  get isFragment(): boolean {
    return this.hasMoreFragments || this.fragmentOffset > 0;
  }

  get captured(): number {
    return this.end - this.start;
  }

  readNetwork(frame: Frame): string | undefined {
    const { bytes, start, end, linkType } = frame;
    this.bytes = bytes;
    this.atMs = frame.atMs;
    this.place = frame.interfaceId;
    this.start = start;
    this.end = end;
    this.length = frame.wireLength;
    if (linkType === LINK.ethernet) return this.readEtherType(12, 14);
    if (linkType === LINK.cooked || linkType === LINK.cooked2) {
      if (this.captured < 16) return CUT_SHORT;
      // The header says whether the packet came or went, and by which device or from which address.
      const isFirst = linkType === LINK.cooked;
      this.place = this.i32(start + (isFirst ? 8 : 4)) ^ (bytes[start + (isFirst ? 1 : 10)]! << 24);
      return isFirst ? this.readEtherType(14, 16) : this.readEtherType(0, 20);
    }
    if (RAW_LINKS.includes(linkType)) return this.readIp();
    if (LOOPBACK_LINKS.includes(linkType)) return this.skip(4) ?? this.readIp();
    return 'its link type is not Ethernet, Linux cooked, loopback or raw IP';
  }

  /** A fragment must have been joined with the others first. */
  readTransport(): string | undefined {
    const fault = this.skipExtensions();
    if (fault) return fault;
    const { start, protocol } = this;
    if (protocol !== TCP && protocol !== UDP) return OTHER_PROTOCOL;
    if (this.length < (protocol === TCP ? 20 : 8)) return BAD_LENGTH;
    if (this.captured < (protocol === TCP ? 14 : 6)) return CUT_SHORT;
    this.sourcePort = this.u16(start);
    this.destinationPort = this.u16(start + 2);
    let headerLength = 8;
    if (protocol === TCP) {
      headerLength = (this.bytes[start + 12]! >> 4) * 4;
      if (headerLength < 20 || headerLength > this.length) return BAD_LENGTH;
      this.seq = this.i32(start + 4);
      this.ack = this.i32(start + 8);
      this.flags = this.bytes[start + 13]!;
    } else {
      const length = this.u16(start + 4) || this.length;
      if (length < 8 || length > this.length) return BAD_LENGTH;
      this.setLength(length);
      this.flags = 0;
      this.udpChecksum = this.captured < 8 ? 0 : this.u16(start + 6);
    }
    this.start = Math.min(start + headerLength, this.end);
    this.length -= headerLength;
    return undefined;
  }

  private readEtherType(typeAt: number, headerLength: number): string | undefined {
    if (this.skip(headerLength)) return CUT_SHORT;
    let type = this.u16(this.start - headerLength + typeAt);
    while (type !== ETHER.ipv4 && type !== ETHER.ipv6) {
      if (VLAN_TYPES.includes(type)) {
        if (this.skip(4)) return CUT_SHORT;
        type = this.u16(this.start - 2);
      } else if (type === ETHER.pppoe) {
        if (this.skip(8)) return CUT_SHORT;
        const inner = this.u16(this.start - 2);
        return inner === PPP.ipv4 || inner === PPP.ipv6 ? this.readIp() : OTHER_PROTOCOL;
      } else if (type === ETHER.mpls) return 'it is inside MPLS';
      else return OTHER_PROTOCOL;
    }
    return this.readIp();
  }

  private readIp(): string | undefined {
    if (this.captured < 20) return CUT_SHORT;
    const version = this.bytes[this.start]! >> 4;
    this.isIpv6 = version === 6;
    if (version === 4) return this.readIpv4();
    return version === 6 ? this.readIpv6() : 'its IP version is neither 4 nor 6';
  }

  private readIpv4(): string | undefined {
    const { bytes, start, addresses } = this;
    const headerLength = (bytes[start]! & 15) * 4;
    // A packet that the network card is yet to split may have 0 for its length.
    const length = this.u16(start + 2) || this.length;
    if (headerLength < 20 || length < headerLength) return BAD_LENGTH;
    const fragment = this.u16(start + 6);
    this.ipId = this.u16(start + 4);
    this.fragmentOffset = (fragment & 0x1fff) * 8;
    this.hasMoreFragments = (fragment & 0x2000) !== 0;
    this.protocol = bytes[start + 9]!;
    addresses[0] = this.i32(start + 12);
    addresses[4] = this.i32(start + 16);
    addresses[1] = addresses[2] = addresses[3] = addresses[5] = addresses[6] = addresses[7] = 0;
    this.setLength(length);
    return this.skip(headerLength);
  }

  private readIpv6(): string | undefined {
    const { start } = this;
    if (this.skip(40)) return CUT_SHORT;
    this.protocol = this.bytes[start + 6]!;
    for (let i = 0; i < 8; i++) this.addresses[i] = this.i32(start + 8 + 4 * i);
    // A jumbogram has 0 for its length.
    this.setLength(this.u16(start + 4) || this.length);
    this.ipId = this.fragmentOffset = 0;
    this.hasMoreFragments = false;
    const fault = this.skipExtensions();
    if (fault || this.protocol !== IPV6_FRAGMENT) return fault;
    const at = this.start;
    if (this.skip(8)) return CUT_SHORT;
    this.protocol = this.bytes[at]!;
    this.fragmentOffset = this.u16(at + 2) & 0xfff8;
    this.hasMoreFragments = (this.bytes[at + 3]! & 1) !== 0;
    this.ipId = this.i32(at + 4);
    return undefined;
  }

  private skipExtensions(): string | undefined {
    while (this.protocol !== TCP && this.protocol !== UDP) {
      const isAuthentication = this.protocol === AUTHENTICATION;
      if (!isAuthentication && !(this.isIpv6 && IPV6_EXTENSIONS.includes(this.protocol))) break;
      if (this.captured < 2) return CUT_SHORT;
      const units = this.bytes[this.start + 1]!;
      this.protocol = this.bytes[this.start]!;
      if (this.skip(isAuthentication ? 4 * (units + 2) : 8 * (units + 1))) return CUT_SHORT;
    }
    return undefined;
  }

  private setLength(length: number): void {
    this.length = length;
    this.end = Math.min(this.end, this.start + length);
  }

  private skip(count: number): string | undefined {
    if (this.captured < count) return CUT_SHORT;
    this.start += count;
    this.length -= count;
    return undefined;
  }

  private u16(at: number): number {
    return (this.bytes[at]! << 8) | this.bytes[at + 1]!;
  }

  private i32(at: number): number {
    return (this.u16(at) << 16) | this.u16(at + 2);
  }
}
