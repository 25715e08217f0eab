import { resolve } from 'node:path';
import { Command, Option } from 'commander';
import { COUNTED_HEADER } from '../../local/front-ends/http/count-watch.js';
import { UID_FORM_HEADER, UID_HEADER } from '../../local/front-ends/http/forwarded.js';
import { loadAgentConfig } from '../../shared/config/agent.js';
import { addressOfOrigin } from '../../shared/config/own-listeners.js';
import { parseOrigin, parseUidSource } from '../../shared/config/proxies.js';
import type {
  AgentConfig,
  ReverseProxyConfig,
  TcpProxyConfig,
  UidSource,
} from '../../shared/config/types.js';
import { Failure } from '../../shared/failure.js';
import { asArgument } from '../arguments.js';
import {
  chooseProxy,
  dialledAddress,
  inPathOption,
  type InPathOptions,
  namingOf,
  refuseOwnAddress,
  requireDst,
  timeoutsOf,
  trustOption,
  trustsTool,
} from './in-path.js';
import { dstOption, localOption, parseListen } from './options.js';
import { lines } from './text.js';

interface Options extends InPathOptions {
  readonly local: string;
  readonly listen: string;
  readonly uid?: UidSource;
  readonly dst?: string;
  readonly cert?: string;
}

const EXAMPLES = `
A reverse_proxy of the agent gives a section in HTTP mode, and a tcp_proxy one in TCP mode.
HAProxy has no set-up beside the agent, so --in-path is needed only to pick one of several.

Examples:
  weir config haproxy --local agent.conf --listen 80 --in-path >> /etc/haproxy/haproxy.cfg
  weir config haproxy --local agent.conf --listen 443 --cert site.pem --in-path 127.0.0.1:8081`;

export function haproxyCommand(): Command {
  return new Command('haproxy')
    .description('print config that puts HAProxy under quotas')
    .addOption(localOption())
    .requiredOption('--listen <address>', 'a port, or host:port', asArgument(parseListen))
    .addOption(inPathOption('reverse_proxy or tcp_proxy'))
    .option('--upstream <url>', "the site, as the agent's proxy names it", asArgument(parseOrigin))
    .addOption(
      new Option('--uid <source>', 'ip, query:NAME, header:NAME, cookie:NAME or basic').argParser(
        asArgument(parseUidSource),
      ),
    )
    .addOption(dstOption())
    .option('--cert <file>', 'serve TLS with this PEM file, which holds the key too')
    .addHelpText('after', EXAMPLES)
    .action((options: Options) =>
      console.log(haproxyConfig(loadAgentConfig(options.local).config, options)),
    );
}

function haproxyConfig(agent: AgentConfig, options: Options): string {
  const { listen, cert } = options;
  const example = 'reverse_proxy LISTEN UPSTREAM trust=127.0.0.1';
  const proxy = chooseProxy(
    agent,
    [...agent.reverseProxies, ...agent.tcpProxies],
    options,
    example,
  );
  const http = agent.reverseProxies.find((one) => one === proxy);
  const { upstream } = proxy;
  refuseOwnAddress(
    listen,
    proxy.listen,
    typeof upstream === 'string' ? addressOfOrigin(upstream) : upstream,
  );
  const { silentSeconds } = timeoutsOf(proxy);
  const tls = cert ? ` ssl crt ${quoted(resolve(cert))}${http ? ' alpn h2,http/1.1' : ''}` : '';
  const server = [
    quoted(dialledAddress(proxy.listen).replace(/^unix:/, 'unix@')),
    proxy.proxyProtocol && trustsTool(proxy) && 'send-proxy-v2',
    http?.tls && 'ssl verify none',
  ];
  const body = lines(
    `bind ${listen.includes(':') ? '' : ':'}${listen}${tls}`,
    http ? httpLines(http, options) : tcpLines(proxy as TcpProxyConfig, options),
    "# The agent's own time-outs come first.",
    'timeout connect 5s',
    `timeout client ${silentSeconds}s`,
    `timeout server ${silentSeconds}s`,
    'path' in proxy.listen && '# With chroot in the global section, this path starts from there.',
    `server weir ${server.filter(Boolean).join(' ')}`,
  );
  return `listen weir_${listen.replace(/\W+/g, '_')}\n${body.replace(/^/gm, '    ')}`;
}

function tcpLines(proxy: TcpProxyConfig, { uid, dst }: Options): string {
  if (dst || (uid && (uid.from !== 'ip' || proxy.uid))) {
    throw new Failure('a tcp_proxy reads no HTTP; its own uid= and dst= name the user and the DST');
  }
  if (!proxy.uid && !(proxy.proxyProtocol && trustsTool(proxy))) {
    throw new Failure(
      `behind HAProxy, uid=ip would make one user of all clients; give the tcp_proxy ${trustOption(proxy)} proxy_protocol=on`,
    );
  }
  return 'mode tcp';
}

function httpLines(proxy: ReverseProxyConfig, { uid, dst }: Options): string {
  requireDst(proxy, dst);
  const { header, source, unused } = namingOf(proxy, uid, 'HAProxy');
  if (proxy.proxyProtocol && trustsTool(proxy) && source && header !== UID_HEADER) {
    throw new Failure('the agent would not believe user_header=; remove proxy_protocol=on');
  }
  const setHeader = (name: string | undefined, value?: string | false): string | undefined =>
    name &&
    `http-request ${value ? `set-header ${quoted(name)} ${value}` : `del-header ${quoted(name)}`}`;
  return lines(
    'mode http',
    'http-reuse safe',
    'timeout http-request 30s',
    source?.from === 'basic' &&
      lines(
        '# A line break in the name would start a header of its own.',
        'http-request deny deny_status 400 if { http_auth_user,hex -m reg ^(..)*0[0AD] }',
      ),
    '# The agent believes these headers, so no client may send them.',
    setHeader('X-Forwarded-For', '%[src]'),
    setHeader('X-Forwarded-Proto', '%[ssl_fc,iif(https,http)]'),
    setHeader('X-Real-IP', '%[src]'),
    setHeader(header, source && `%[${sampleOf(source)}]`),
    header === UID_HEADER && setHeader(UID_FORM_HEADER, source?.from === 'query' && 'query'),
    setHeader(unused),
    setHeader(proxy.dstHeader),
    setHeader(COUNTED_HEADER),
  );
}

function sampleOf(source: UidSource): string {
  if (!('name' in source)) return source.from === 'ip' ? 'src' : 'http_auth_user';
  const { from, name } = source;
  if (!/^[\w.-]+$/.test(name)) {
    throw new Failure(`HAProxy can read only a name of letters, digits, "_", "." and "-"`);
  }
  if (from === 'header') return `req.fhdr(${name},1)`;
  return from === 'query' ? `url_param(${name},&)` : `req.cook(${name})`;
}

function quoted(text: string): string {
  // HAProxy puts the environment's values into a server's address, even between single quotes.
  if (/['$\p{Cc}]/u.test(text)) {
    const cause = "HAProxy would not take a ', a $ or a control character as it is";
    throw new Failure(`cannot use ${JSON.stringify(text)}: ${cause}`);
  }
  return /^[\w./:@[\]-]+$/.test(text) ? text : `'${text}'`;
}
