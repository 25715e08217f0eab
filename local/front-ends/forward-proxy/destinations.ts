import type { LookupAddress } from 'node:dns';
import { lookup } from 'node:dns/promises';
import type { Socket } from 'node:net';
import type { Endpoint } from '../../../shared/config/types.js';
import { dial } from '../relay/dial.js';
import { NoticeError } from '../relay/notices.js';
import type { Chain } from './chain.js';
import { mayReach, parseRanges } from './guard.js';

export type Dialer = (target: Endpoint, signal: AbortSignal) => Promise<Socket>;
/** A resolver returns at least one address, or rejects. */
export type Resolver = (host: string) => Promise<LookupAddress[]>;

/** Resolves a name to those of its addresses that the proxy may reach, for TCP and UDP alike. */
export function guardedResolver(
  allow: readonly string[],
  resolve: Resolver = (host) => lookup(host, { all: true }),
): Resolver {
  const allowed = parseRanges(allow);
  return async (host) => {
    const permitted = (await resolve(host)).filter(({ address }) => mayReach(address, allowed));
    if (permitted.length > 0) return permitted;
    const message = `${host} is not a public address, and the proxy's allow= does not list it.`;
    throw new NoticeError({ reason: 'destination', status: 403, message });
  };
}

/** An `allow=` may have been written for TCP alone, so its first use for UDP is logged. */
export function warningOfPrivateUdp(guarded: Resolver, warn: (text: string) => void): Resolver {
  let warned = false;
  return async (host) => {
    const permitted = await guarded(host);
    if (warned || permitted.every(({ address }) => mayReach(address, []))) return permitted;
    warned = true;
    warn(
      `allow= lets UDP reach ${host}, which is not public; set udp=off to stop that, or udp=on to confirm it`,
    );
    return permitted;
  };
}

/**
 * Makes all of the forward proxy's connections. It resolves a name once and connects to an address
 * that it has checked, also through `via=`, because a second look-up could give another answer.
 */
export function guardedDialer(resolve: Resolver, chain?: Chain): Dialer {
  return async (target, signal) => {
    const addresses = await resolve(target.host);
    if (!chain) return dial(target, signal, addresses);
    // Which families the last proxy can reach is unknown, and IPv4 is the safer guess.
    const { address } = addresses.find(({ family }) => family === 4) ?? addresses[0]!;
    return chain.connect({ host: address, port: target.port }, signal);
  };
}
