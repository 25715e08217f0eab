import type { LookupAddress } from 'node:dns';
import { lookup } from 'node:dns/promises';
import type { LookupFunction, Socket } from 'node:net';
import type { Endpoint, ForwardProxyConfig } from '../../../shared/config/types.js';
import { openTunnel } from '../../../shared/net/tunnel.js';
import { dial } from '../relay/dial.js';
import { NoticeError } from '../relay/notices.js';
import { mayReach, parseRanges } from './guard.js';

export type Dialer = (target: Endpoint, signal: AbortSignal) => Promise<Socket>;
export type Resolve = (host: string) => Promise<LookupAddress[]>;

/**
 * Makes all of the forward proxy's connections. It resolves a name once and connects to an address
 * that it has checked, also through `via=`, because a second look-up could give another answer.
 */
export function guardedDialer(
  { allow, via }: Pick<ForwardProxyConfig, 'allow' | 'via'>,
  resolve: Resolve = (host) => lookup(host, { all: true }),
): Dialer {
  const allowed = parseRanges(allow);
  return async ({ host, port }, signal) => {
    const found = await resolve(host);
    const [first, ...others] = found.filter(({ address }) => mayReach(address, allowed));
    if (!first) {
      const message = `${host} is not a public address, and the proxy's allow= does not list it.`;
      throw new NoticeError({ reason: 'destination', status: 403, message });
    }
    const permitted = [first, ...others];
    if (via) {
      // Which families the other proxy can reach is unknown, and IPv4 is the safer guess.
      const { address } = permitted.find(({ family }) => family === 4) ?? first;
      return openTunnel(via, { host: address, port }, signal);
    }
    if (others.length === 0) return dial({ host: first.address, port }, signal);
    const replay: LookupFunction = (_host, _options, done) =>
      process.nextTick(done, null, permitted);
    return dial({ host, port, autoSelectFamily: true, lookup: replay }, signal);
  };
}
