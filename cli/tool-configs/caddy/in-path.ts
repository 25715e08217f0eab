// In this set-up Caddy passes every byte through the agent's reverse_proxy.
import { resolve } from 'node:path';
import { COUNTED_HEADER } from '../../../local/front-ends/http/count-watch.js';
import { UID_FORM_HEADER, UID_HEADER } from '../../../local/front-ends/http/forwarded.js';
import { addressOfOrigin } from '../../../shared/config/own-listeners.js';
import type { AgentConfig, ReverseProxyConfig, UidSource } from '../../../shared/config/types.js';
import { Failure } from '../../../shared/failure.js';
import {
  chooseReverseProxy,
  filesAddress,
  type InPathOptions,
  namingOf,
  refuseOwnAddress,
  requireDst,
  timeoutsOf,
} from '../in-path.js';
import { block, lines } from '../text.js';
import { localAddress, PLACEHOLDERS, quoted, uidPlaceholder, writtenPort } from './syntax.js';

interface Options extends InPathOptions {
  readonly site?: string;
  readonly uid?: UidSource;
  readonly dst?: string;
  readonly part?: 'global' | 'site';
}

export function inPathCaddyfile(agent: AgentConfig, options: Options): string {
  const { part, site, root } = options;
  const proxy = chooseReverseProxy(agent, options, 'Caddy');
  requireDst(proxy, options.dst);
  if (part === 'global') return '# In the path, Weir needs no global options.';
  const passing = sitePart(proxy, options.uid);
  if (!site) return passing;
  const port = writtenPort(site) ?? (site.startsWith('http://') ? '80' : '443');
  refuseOwnAddress(port, proxy.listen, addressOfOrigin(proxy.upstream));
  return lines(block(quoted(site), passing), root && `\n${fileServer(proxy, root)}`);
}

function sitePart(proxy: ReverseProxyConfig, uid: UidSource | undefined): string {
  const { header, source, unused } = namingOf(proxy, uid, 'Caddy');
  const setHeader = (name: string | undefined, value?: string | false): string | undefined =>
    name && `header_up ${value ? `${quoted(name)} ${value}` : quoted(`-${name}`)}`;
  return lines(
    source && uidLines(source),
    block(
      `reverse_proxy ${localAddress(proxy.listen)}`,
      '# The agent believes these headers, so no client may send them.',
      setHeader(header, source && uidPlaceholder(source)),
      header === UID_HEADER && setHeader(UID_FORM_HEADER, source?.from === 'query' && 'query'),
      setHeader(unused),
      setHeader(proxy.dstHeader),
      setHeader('X-Real-IP', PLACEHOLDERS.ip),
      '# Only the lines that are printed without --in-path set this. The agent then warns.',
      setHeader(COUNTED_HEADER, '{http.regexp.weir_stamp.1}'),
      'flush_interval 10ms',
      block(
        'transport http',
        '# Caddy would ask for gzip and unpack it, so a client would get more than was counted.',
        'compression off',
        `keepalive ${timeoutsOf(proxy).idleMs}ms`,
        'keepalive_idle_conns_per_host 128',
        proxy.tls && 'tls_insecure_skip_verify',
      ),
    ),
  );
}

/** Caddy's own placeholders join repeated values, and decode a query otherwise than Weir does. */
function uidLines(source: UidSource): string | undefined {
  if (source.from === 'basic') {
    return lines(
      block(`map ${PLACEHOLDERS.basic} {weir_login}`, '~. yes', 'default no'),
      '@weir_no_login vars_regexp {weir_login} ^no$',
      'respond @weir_no_login "The UID is to come from basicauth, which this request did not pass." 500',
    );
  }
  if (source.from !== 'query' && source.from !== 'cookie') return undefined;
  if (!/^[\w.-]+$/.test(source.name)) {
    throw new Failure(`Caddy can read only a name of letters, digits, "_", "." and "-"`);
  }
  const name = source.name.replaceAll('.', '[.]');
  const [input, before, end] =
    source.from === 'query'
      ? ['uri.query', '(?:.*?&)??', '&']
      : ['header.Cookie', '(?:.*?[;,])?? *', ';'];
  return block(
    `map {http.request.${input}} {weir_uid}`,
    `"~(?i)^${before}${name}=([^${end}]*).*$" "\${1}"`,
    'default ""',
  );
}

function fileServer(proxy: ReverseProxyConfig, root: string): string {
  const where = filesAddress(proxy);
  return lines(
    '# The agent fetches the files here. This address has no quota, so keep clients away from it.',
    block(
      'path' in where ? 'http://' : `http://:${where.port}`,
      `bind ${'path' in where ? localAddress(where) : quoted(where.host)}`,
      `root * ${quoted(resolve(root))}`,
      'file_server',
    ),
  );
}
