// In this set-up Squid passes every byte through the agent's forward_proxy, which is its parent.
import { COUNTED_HEADER } from '../../local/front-ends/http/count-watch.js';
import { checksLogins } from '../../shared/config/proxies.js';
import type { AgentConfig } from '../../shared/config/types.js';
import { Failure } from '../../shared/failure.js';
import { chooseParent, type InPathOptions, requireDst, timeoutsOf } from './in-path.js';
import { lines } from './text.js';

interface Options extends InPathOptions {
  readonly uid: 'ip' | 'login';
  readonly dst?: string;
}

export function parentConfig(agent: AgentConfig, options: Options): string {
  const { proxy, address, secret } = chooseParent(agent, options, 'Squid');
  const byLogin = options.uid === 'login';
  requireDst(proxy, options.dst);
  if (!secret && (byLogin || checksLogins(proxy))) {
    throw new Failure(
      'Squid could not log in to the forward_proxy; give it trust_secret_file=FILE',
    );
  }
  // Squid would decode a percent sign, and end the word at any of the others.
  if (secret && /[^!-~]|["'\\#$%]/.test(secret)) {
    throw new Failure(
      `Squid cannot send the secret in ${proxy.trustSecretFile}; use letters and digits, as "weir secret" gives`,
    );
  }
  const [, host, port] = /^\[?(.*?)\]?:(\d+)$/.exec(address)!;
  const login = secret ? ` login=${byLogin ? '*' : '-'}:${secret}` : '';
  return lines(
    '# Goes after any auth_param, and before the first "http_access allow". It allows nobody.',
    '',
    byLogin && lines('acl weir_login proxy_auth REQUIRED', 'http_access deny !weir_login', ''),
    '# After ten failures Squid would take the agent for dead, and be slow to see it come back.',
    `cache_peer ${host} parent ${port} 0 name=weir no-query no-digest no-netdb-exchange \\`,
    `    connect-fail-limit=1000000000${login}`,
    'never_direct allow all',
    `server_idle_pconn_timeout ${Math.ceil(timeoutsOf(proxy).idleMs / 1000)} seconds`,
    '',
    "# A hit in Squid's cache would not reach the agent, and so be neither judged nor counted.",
    'cache deny all',
    '',
    '# The agent believes these headers, so no client may send them.',
    'forwarded_for truncate',
    proxy.userHeader && `request_header_access ${proxy.userHeader} deny all`,
    `request_header_access ${COUNTED_HEADER} deny all`,
    '# Only the lines that are printed without --in-path set this note. The agent then warns.',
    `request_header_add ${COUNTED_HEADER} "%{weir_stamp_}note" all`,
  );
}
