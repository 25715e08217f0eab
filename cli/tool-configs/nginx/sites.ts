import { HIDES_REQUESTS } from '../../../local/front-ends/http/headers.js';
import type { AgentConfig, ReverseProxyConfig } from '../../../shared/config/types.js';
import { Failure } from '../../../shared/failure.js';
import { isLoopback, rangeMatcher, UNIX_PEER } from '../../../shared/net/address.js';
import { block, lines } from '../text.js';
import {
  httpPart,
  locationPart,
  type ServerOptions,
  serverPart,
  localAddress,
  quoted,
  upstreamBlock,
} from './parts.js';

export interface Listener {
  /** The address is written as nginx's `listen` takes it. */
  readonly listen: string;
  readonly serverName?: string;
}

export interface SiteOptions extends Listener, ServerOptions {
  readonly content: { readonly upstream: string } | { readonly root: string };
  readonly htpasswd?: string;
}

const UID_HEADER = 'X-Weir-Uid';

export function meteredSite(api: AgentConfig['api'], options: SiteOptions): string {
  const { content, htpasswd } = options;
  const origin = 'upstream' in content ? new URL(content.upstream) : undefined;
  return lines(
    httpPart(api),
    origin && `\n${siteUpstream(origin)}`,
    '',
    serverBlock(
      options,
      serverPart(options),
      '',
      block(
        'location /',
        htpasswd && lines('auth_basic Weir;', `auth_basic_user_file ${quoted(htpasswd)};`),
        locationPart(),
        'root' in content && `root ${quoted(content.root)};`,
        origin && proxyLines(origin),
      ),
    ),
  );
}

/** This site's bytes pass through the agent's `reverse_proxy`, which cuts at the exact byte. */
export function inPathSite(proxy: ReverseProxyConfig, listener: Listener): string {
  const { uid, tls, listen, userHeader } = proxy;
  const peer = peerAddressOfNginx(listen);
  const trusted = rangeMatcher(proxy.trust ?? [])(peer);
  if (uid.from === 'ip' && !trusted) {
    const trust = `trust=${peer === UNIX_PEER ? 'unix' : peer}`;
    throw new Failure(
      `behind nginx, uid=ip would make one user of all clients; give the reverse_proxy ${trust}, or uid=header:${UID_HEADER}`,
    );
  }
  if (trusted && proxy.proxyProtocol) {
    throw new Failure("nginx's proxy_pass sends no PROXY header; remove proxy_protocol=on");
  }
  const byAddress = uid.from === 'header' && uid.name === UID_HEADER.toLowerCase();
  const origin = new URL(
    `${tls ? 'https' : 'http'}://${'path' in listen ? 'localhost' : localAddress(listen)}`,
  );
  return lines(
    siteUpstream(origin, 'path' in listen ? localAddress(listen) : undefined),
    '',
    serverBlock(
      listener,
      block(
        'location /',
        proxyLines(origin),
        byAddress && `proxy_set_header ${UID_HEADER} $remote_addr;`,
        userHeader &&
          '# The agent believes this header, so no client may send it. Name the user here.',
        userHeader && `proxy_set_header ${quoted(userHeader)} "";`,
        '# With buffering, nginx would spend quota on bytes that a client may never take.',
        'proxy_buffering off;',
      ),
    ),
  );
}

/** Gives the address from which nginx, on the same machine, connects to a listener. */
function peerAddressOfNginx(listen: ReverseProxyConfig['listen']): string {
  if ('path' in listen) return UNIX_PEER;
  if (listen.host === '::' || listen.host === '::1') return '::1';
  return listen.host === '0.0.0.0' || isLoopback(listen.host) ? '127.0.0.1' : listen.host;
}

function serverBlock({ listen, serverName }: Listener, ...parts: string[]): string {
  const name = serverName && `server_name ${quoted(serverName)};`;
  return block('server', `listen ${listen};`, name, '', ...parts);
}

function siteUpstream({ protocol, hostname, port }: URL, unixSocket?: string): string {
  const address = unixSocket ?? quoted(`${hostname}:${port || (protocol === 'https:' ? 443 : 80)}`);
  return lines(
    upstreamBlock('weir_site', address),
    '# After an upgrade to HTTP/2, further requests would reach the site without being judged.',
    `map $http_upgrade $weir_upgrade { "~*${HIDES_REQUESTS.source}" ""; default $http_upgrade; }`,
    'map $weir_upgrade $weir_connection { "" ""; default upgrade; }',
  );
}

function proxyLines({ protocol, hostname }: URL): string {
  return lines(
    `proxy_pass ${protocol}//weir_site;`,
    protocol === 'https:' &&
      lines('proxy_ssl_server_name on;', `proxy_ssl_name ${quoted(hostname)};`),
    'proxy_http_version 1.1;',
    // $http_host is unsafe, as an absolute request target may name another site than it does.
    'proxy_set_header Host $host;',
    'proxy_set_header Upgrade $weir_upgrade;',
    'proxy_set_header Connection $weir_connection;',
    'proxy_set_header X-Forwarded-For $proxy_add_x_forwarded_for;',
    'proxy_set_header X-Forwarded-Proto $scheme;',
    'proxy_set_header X-Real-IP $remote_addr;',
    'client_max_body_size 0;',
    'proxy_request_buffering off;',
  );
}
