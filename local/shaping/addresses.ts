import { isIP } from 'node:net';
import { ipv6Network } from '../../shared/net/address.js';
import { detached } from '../../shared/text/words.js';

/** An address keeps its place for this long after its last transfer. */
export const ADDRESS_LINGER_MS = 15_000;

/** One device may use any address of its IPv6 network. */
const IPV6_NETWORK_BITS = 64;

/** Returns the form in which an address takes a place, or nothing if the text is no IP address. */
export function placeOf(text: string | undefined): string | undefined {
  const bare = text?.replace(/^\[(.*)\]$/, '$1');
  return bare && isIP(bare) ? ipv6Network(bare, IPV6_NETWORK_BITS) : undefined;
}

interface Use {
  open: number;
  /** With no transfer open, the place is free from this time on. */
  untilMs: number;
}

/** Keeps the client addresses that one user has active in one zone. */
export class Addresses {
  private readonly uses = new Map<string, Use>();

  active(nowMs: number): ReadonlyMap<string, Readonly<Use>> {
    for (const [address, { open, untilMs }] of this.uses) {
      if (open === 0 && untilMs <= nowMs) this.uses.delete(address);
    }
    return this.uses;
  }

  has(address: string, nowMs: number): boolean {
    const use = this.uses.get(address);
    return use !== undefined && (use.open > 0 || use.untilMs > nowMs);
  }

  /** Changes the number of open transfers, and keeps the place until `untilMs` at least. */
  use(address: string, change: number, untilMs: number): void {
    let use = this.uses.get(address);
    if (!use) this.uses.set(detached(address), (use = { open: 0, untilMs }));
    use.open += change;
    use.untilMs = Math.max(use.untilMs, untilMs);
  }
}
