import { HIDES_REQUESTS } from '../../../local/front-ends/http/headers.js';
import type { AgentConfig } from '../../../shared/config/types.js';
import { block, lines } from '../text.js';
import {
  httpPart,
  locationPart,
  type ServerOptions,
  serverPart,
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

export const UPGRADE_MAPS = lines(
  '# After an upgrade to HTTP/2, further requests would reach the site without being judged.',
  `map $http_upgrade $weir_upgrade { "~*${HIDES_REQUESTS.source}" ""; default $http_upgrade; }`,
  'map $weir_upgrade $weir_connection { "" ""; default upgrade; }',
);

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
        passwordLines(htpasswd),
        locationPart(),
        'root' in content && `root ${quoted(content.root)};`,
        origin && siteLines(origin),
      ),
    ),
  );
}

export function serverBlock({ listen, serverName }: Listener, ...parts: string[]): string {
  const name = serverName && `server_name ${quoted(serverName)};`;
  return block('server', `listen ${listen};`, name, '', ...parts);
}

export function passwordLines(htpasswd: string | undefined): string | undefined {
  return htpasswd && lines('auth_basic Weir;', `auth_basic_user_file ${quoted(htpasswd)};`);
}

function siteUpstream({ protocol, hostname, port }: URL): string {
  const address = quoted(`${hostname}:${port || (protocol === 'https:' ? 443 : 80)}`);
  return lines(upstreamBlock('weir_site', address), UPGRADE_MAPS);
}

function siteLines({ protocol, hostname }: URL): string {
  const tlsName = protocol === 'https:' ? hostname : undefined;
  return lines(
    proxyLines({ target: `${protocol}//weir_site`, tlsName, host: '$host' }),
    'proxy_set_header X-Real-IP $remote_addr;',
  );
}

/** `host` must not be `$http_host`, as an absolute request target may name another site than that. */
export function proxyLines(to: { target: string; tlsName?: string; host: string }): string {
  return lines(
    `proxy_pass ${to.target};`,
    to.tlsName && lines('proxy_ssl_server_name on;', `proxy_ssl_name ${quoted(to.tlsName)};`),
    'proxy_http_version 1.1;',
    `proxy_set_header Host ${to.host};`,
    'proxy_set_header Upgrade $weir_upgrade;',
    'proxy_set_header Connection $weir_connection;',
    'proxy_set_header X-Forwarded-For $proxy_add_x_forwarded_for;',
    'proxy_set_header X-Forwarded-Proto $scheme;',
    'client_max_body_size 0;',
    'proxy_request_buffering off;',
  );
}
