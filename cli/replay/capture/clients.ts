import ipaddr from 'ipaddr.js';
import { parseRange } from '../../../shared/config/proxy-options.js';
import { parseList } from '../../../shared/config/values.js';
import { canonicalClaim } from '../../../shared/accounts/claims.js';
import { FLAG, type Packet } from './packet.js';

const MAX_CACHED_ADDRESSES = 16_384;
const FIRST_UNPRIVILEGED_PORT = 1024;
/** Linux, Windows and the BSDs mostly give a client a port from here up. */
const FIRST_EPHEMERAL_PORT = 32_768;

export const SOURCE = 0;
export const DESTINATION = 4;
type End = typeof SOURCE | typeof DESTINATION;

interface Range {
  readonly isIpv6: boolean;
  readonly words: readonly number[];
  readonly masks: readonly number[];
}

/** This reads `--clients`: ranges or single addresses, with commas between. */
export function parseClients(text: string): string[] {
  return parseList(text, parseRange);
}

/** This knows which end of a flow is the user, and spells addresses. */
export class Clients {
  private readonly ranges: readonly Range[] | undefined;
  private readonly ipv6Texts = new Map<string, string>();

  /** Without ranges, everyone who opens a flow is a client. */
  constructor(ranges: readonly string[] | undefined) {
    this.ranges = ranges?.map(rangeOf);
  }

  /** The packet is the first of its flow. The result is undefined if neither end is a client. */
  endOf(packet: Packet): End | undefined {
    const isSource = this.has(packet, SOURCE);
    if (isSource !== this.has(packet, DESTINATION)) return isSource ? SOURCE : DESTINATION;
    return isSource ? openerOf(packet) : undefined;
  }

  addressOf({ addresses, isIpv6 }: Packet, end: End): string {
    const word = addresses[end]!;
    if (!isIpv6) return `${word >>> 24}.${(word >> 16) & 255}.${(word >> 8) & 255}.${word & 255}`;
    const key = `${word} ${addresses[end + 1]} ${addresses[end + 2]} ${addresses[end + 3]}`;
    let text = this.ipv6Texts.get(key);
    if (text === undefined) {
      const parts = [...addresses.subarray(end, end + 4)].flatMap((w) => [w >>> 16, w & 0xffff]);
      const address = new ipaddr.IPv6(parts);
      text = address.isIPv4MappedAddress()
        ? address.toIPv4Address().toString()
        : address.toRFC5952String();
      if (this.ipv6Texts.size >= MAX_CACHED_ADDRESSES) this.ipv6Texts.clear();
      this.ipv6Texts.set(key, text);
    }
    return text;
  }

  private has({ addresses, isIpv6 }: Packet, end: End): boolean {
    if (!this.ranges) return true;
    return this.ranges.some(
      (range) =>
        range.isIpv6 === isIpv6 &&
        range.masks.every((mask, i) => ((addresses[end + i]! ^ range.words[i]!) & mask) === 0),
    );
  }
}

function rangeOf(text: string): Range {
  const [address, bits] = ipaddr.parseCIDR(parseRange(canonicalClaim(text)));
  const bytes = Buffer.from(address.toByteArray());
  const words = Array.from({ length: bytes.length / 4 }, (_, i) => bytes.readInt32BE(4 * i));
  const masks = words.map((_, i) => (bits <= 32 * i ? 0 : -1 << Math.max(0, 32 * (i + 1) - bits)));
  return { isIpv6: address.kind() === 'ipv6', words, masks };
}

/** Without a handshake, the end with the more server-like port is taken for the server. */
function openerOf({ flags, sourcePort, destinationPort }: Packet): End {
  if (flags & FLAG.syn) return flags & FLAG.ack ? DESTINATION : SOURCE;
  const rank = (port: number): number =>
    Number(port >= FIRST_UNPRIVILEGED_PORT) + Number(port >= FIRST_EPHEMERAL_PORT);
  return rank(sourcePort) < rank(destinationPort) ? DESTINATION : SOURCE;
}
