// In these set-ups nginx passes every byte through the agent's reverse_proxy.
import { COUNTED_HEADER } from '../../../local/front-ends/http/count-watch.js';
import { UID_FORM_HEADER, UID_HEADER } from '../../../local/front-ends/http/forwarded.js';
import type { ReverseProxyConfig } from '../../../shared/config/types.js';
import { filesAddress, type Naming, timeoutsOf, trustsTool } from '../in-path.js';
import { block, lines } from '../text.js';
import { localAddress, NAME_DEFAULTS, quoted, uidLines, upstreamBlock } from './parts.js';
import { type Listener, passwordLines, proxyLines, serverBlock, UPGRADE_MAPS } from './sites.js';

export interface InPathSite {
  readonly proxy: ReverseProxyConfig;
  readonly naming: Naming;
  /** nginx passes on `$limit_proxy_xuid` and `$limit_proxy_host`, which costs it a little time. */
  readonly passesNames: boolean;
  readonly dst: 'host' | 'host+path';
  readonly root?: string;
}

export function inPathSite(site: InPathSite, listener: Listener, htpasswd?: string): string {
  const location = block('location /', passwordLines(htpasswd), inPathLocationPart(site));
  const names = site.passesNames ? [inPathServerPart(site), ''] : [];
  return lines(inPathHttpPart(site), '', serverBlock(listener, ...names, location));
}

export function inPathHttpPart({ proxy, passesNames, root }: InPathSite): string {
  const idle = `keepalive_timeout ${timeoutsOf(proxy).idleMs}ms;`;
  return lines(
    upstreamBlock('weir_proxy', localAddress(proxy.listen), idle),
    UPGRADE_MAPS,
    '# Only the lines that are printed without --in-path set this. The agent then warns.',
    'map "" $weir_verdict { default ""; }',
    passesNames && `\n${nameMaps(proxy)}`,
    root && `\n${fileServer(proxy, root)}`,
  );
}

/** Without `dst_header=`, the Host header is the only way to tell the agent a DST. */
function nameMaps({ dstHeader }: ReverseProxyConfig): string {
  const host = dstHeader ? '$host' : '$limit_proxy_host';
  return lines(
    NAME_DEFAULTS,
    '# A line break in a name would start a header of its own. The agent answers such a request with 400.',
    'map $limit_proxy_xuid$limit_proxy_host $weir_bad_name { "~[\\x00\\x0a\\x0d]" 1; default 0; }',
    `map $weir_bad_name $weir_host { 0 ${host}; default "bad name"; }`,
    'map $weir_bad_name $weir_uid { 0 $limit_proxy_xuid; }',
    dstHeader && 'map $weir_bad_name $weir_dst { 0 $limit_proxy_host; }',
  );
}

function fileServer(proxy: ReverseProxyConfig, root: string): string {
  return lines(
    '# The agent fetches the files here. This address has no quota, so keep clients away from it.',
    block(
      'server',
      `listen ${localAddress(filesAddress(proxy))};`,
      `root ${quoted(root)};`,
      "# The redirect from /folder to /folder/ must not name this server's port.",
      'absolute_redirect off;',
      'keepalive_requests 1000000;',
      'access_log off;',
    ),
  );
}

export function inPathServerPart({ proxy, naming, dst }: InPathSite): string {
  return lines(
    '# $limit_proxy_xuid names the user, and $limit_proxy_host the destination.',
    naming.source && uidLines(naming.source),
    proxy.dstHeader && dst === 'host+path' && 'set $limit_proxy_host $host$uri;',
  );
}

export function inPathLocationPart({ proxy, naming, passesNames }: InPathSite): string {
  const { listen, tls, dstHeader } = proxy;
  const setHeader = (name: string | undefined, value: string): string | undefined =>
    name && `proxy_set_header ${quoted(name)} ${passesNames ? value : '""'};`;
  return lines(
    proxyLines({
      target: `${tls ? 'https' : 'http'}://weir_proxy`,
      tlsName: tls && ('path' in listen ? 'localhost' : listen.host),
      host: passesNames ? '$weir_host' : '$host',
    }),
    // An agent that trusts nginx takes the address from X-Forwarded-For.
    !trustsTool(proxy) && 'proxy_set_header X-Real-IP $remote_addr;',
    '# The agent believes these headers, so no client may send them.',
    setHeader(naming.header, '$weir_uid'),
    naming.header === UID_HEADER && setHeader(UID_FORM_HEADER, '$weir_uid_form'),
    setHeader(naming.unused, '""'),
    setHeader(dstHeader, '$weir_dst'),
    `proxy_set_header ${COUNTED_HEADER} $weir_verdict;`,
    '# With buffering, nginx would spend quota on bytes that a client may never take.',
    'proxy_buffering off;',
    'proxy_buffer_size 64k;',
    'proxy_buffers 4 64k;',
    'proxy_busy_buffers_size 128k;',
    'proxy_temp_file_write_size 128k;',
    "# A response from nginx's cache would be neither judged nor counted.",
    'proxy_cache off;',
    "# The agent's own time-outs come first.",
    `proxy_read_timeout ${timeoutsOf(proxy).silentSeconds}s;`,
  );
}
