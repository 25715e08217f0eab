import type { ReverseProxyConfig } from '../../../shared/config/types.js';
import { UNIX_PEER } from '../../../shared/net/address.js';
import { COUNTED } from '../http/count-watch.js';
import { addressOfHop, forwardedFor, UID_FORM } from '../http/forwarded.js';
import { headerFilter } from '../http/headers.js';
import { headerValue } from '../http/identity.js';
import type { RequestHead } from '../http/request-parser.js';
import type { Client } from '../relay/client.js';

const REPLACED = [
  'host',
  'expect',
  'forwarded',
  'x-forwarded-for',
  'x-forwarded-host',
  'x-forwarded-proto',
  'x-real-ip',
  UID_FORM,
  COUNTED,
];

/**
 * Makes a function that gives the headers for the upstream. Only a proxy in front may speak of the
 * client. No header can name a host other than the one that was judged.
 */
export function forwarder({
  tls,
  usersFile,
  auth,
  trust,
  userHeader,
  dstHeader,
}: ReverseProxyConfig): (request: RequestHead, host: string, client: Client) => string[] {
  const scheme = tls ? 'https' : 'http';
  const dropped = [...REPLACED, (usersFile ?? auth) && 'authorization', userHeader, dstHeader];
  const endToEnd = headerFilter(...dropped.filter((name) => name !== undefined));
  return ({ rawHeaders }, host, client) => {
    const { peerAddress, namedUser } = client;
    const isProxy = client.mayBeProxy;
    const chain = forwardedFor(rawHeaders);
    const proto = isProxy ? headerValue(rawHeaders, 'x-forwarded-proto') : undefined;
    const realIp = isProxy && !trust ? claimedRealIp(rawHeaders, chain, client) : client.address;
    const headers = endToEnd(rawHeaders);
    headers.push('X-Forwarded-Host', host);
    // A trusted peer on a Unix socket is left out, because a site cannot be told to trust it too.
    const hop = client.trusted && peerAddress === UNIX_PEER ? '' : `, ${peerAddress}`;
    headers.push('X-Forwarded-For', chain ? chain + hop : peerAddress);
    headers.push('X-Forwarded-Proto', proto ?? scheme);
    if (realIp) headers.push('X-Real-IP', realIp);
    if (namedUser) headers.push(userHeader!, Buffer.from(namedUser).toString('latin1'));
    return headers;
  };
}

/**
 * A proxy that sets only one of `X-Real-IP` and `X-Forwarded-For` passes the other on from its
 * client. So where the two disagree, either may be forged, and the upstream gets no `X-Real-IP`.
 */
function claimedRealIp(
  rawHeaders: readonly string[],
  chain: string,
  client: Client,
): string | undefined {
  const claimed = headerValue(rawHeaders, 'x-real-ip');
  if (claimed === undefined || !chain) return claimed ?? client.address;
  const lastHop = chain.slice(chain.lastIndexOf(',') + 1).trim();
  if ((addressOfHop(claimed) ?? claimed) === (addressOfHop(lastHop) ?? lastHop)) return claimed;
  client.listener.warn(
    `dropped an X-Real-IP from ${client.address} that X-Forwarded-For contradicts; name the proxy in front with trust=`,
  );
  return undefined;
}
