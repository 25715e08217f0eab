import {
  dstText,
  escapeHighBytes,
  headerText,
  queryValue,
  uidOf,
} from '../../../local/front-ends/http/identity.js';
import { resolvePath } from '../../../rules/dst.js';
import { parseUidSource } from '../../../shared/config/proxies.js';
import { type AddressUid, parseAddressUid } from '../../../shared/config/proxy-options.js';
import type { UidSource } from '../../../shared/config/types.js';
import { ipv6Network } from '../../../shared/net/address.js';
import { detached } from '../../../shared/text/words.js';
import { ANONYMOUS, canonicalUid } from '../../../shared/uid.js';
import type { LoggedRequest } from './formats.js';

export type LogUid = UidSource | AddressUid;

const MAX_CACHED_ADDRESSES = 65_536;
const MAX_ADDRESS_LENGTH = 64;
const URL_START = /^[a-z][a-z\d+.-]*:\/\/(?:[^/?#@]*@)?([^/?#]*)/i;
/** Most targets have a host and a path in which there is nothing to decode or to resolve. */
const PLAIN_TARGET = /^(?:https?:\/\/([\w.:-]+))?(\/(?:[\w-][\w.-]*(?:\/|(?=\?|$)))*)(?:\?|$)/;

/** `login` is what `weir config squid` calls the same field. */
export function parseLogUid(text: string): LogUid {
  return parseAddressUid(text) ?? parseUidSource(text === 'login' ? 'basic' : text);
}

/** The result gives the canonical UID of an address. Parsing IPv6 takes longer than a whole line. */
export function addressUids(source: LogUid | undefined): (address: string) => string {
  const bits = (source && 'prefixBits' in source ? source.prefixBits : undefined) ?? 128;
  const known = new Map<string, string>();
  return (address) => {
    if (!address.includes(':') || address.length > MAX_ADDRESS_LENGTH) {
      return address === '-' ? ANONYMOUS : usableUid(address);
    }
    let uid = known.get(address);
    if (uid === undefined) {
      if (known.size >= MAX_CACHED_ADDRESSES) known.clear();
      const copy = detached(address);
      known.set(copy, (uid = usableUid(ipv6Network(copy, bits))));
    }
    return uid;
  };
}

/** As in the agent, the bytes of a UID that is too long count as those of no user. */
export function usableUid(text: string | undefined): string {
  return canonicalUid(text) ?? ANONYMOUS;
}

/** The result is undefined where the log does not keep the header that would name the user. */
export function namedUid(request: LoggedRequest, source: LogUid): string | undefined {
  if (!('name' in source)) return usableUid(headerText(request.login));
  if (source.from === 'query') return usableUid(queryValue(request.target, source.name));
  const name = source.from === 'cookie' ? 'cookie' : source.name;
  const rawHeaders = request.header(name)?.flatMap((value) => [name, value]);
  return rawHeaders && usableUid(uidOf({ rawHeaders }, source));
}

/** Each of the two is empty where the log has none. */
export function hostAndPathOf({ host, target }: LoggedRequest): [host: string, path: string] {
  const plain = PLAIN_TARGET.exec(target);
  if (plain) return [plain[1] ?? dstText(host), plain[2]!];
  const inUrl = URL_START.exec(target)?.[1];
  if (inUrl === undefined && !target.startsWith('/')) {
    return [dstText(/^[^/]+:\d+$/.test(target) ? target : host), ''];
  }
  return [dstText(inUrl ?? host), resolvePath(escapeHighBytes(target))];
}
