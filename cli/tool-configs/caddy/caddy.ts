import { resolve } from 'node:path';
import { Command, Option } from 'commander';
import {
  ADMISSION_PATH,
  ENDS_HEADER,
  ENDS_TEMPLATE,
  HANDLED_STATUS,
} from '../../../local/front-ends/caddy/admission.js';
import { STAMP_HEADER } from '../../../local/front-ends/stamp.js';
import { HIDES_REQUESTS } from '../../../local/front-ends/http/headers.js';
import { loadAgentConfig } from '../../../shared/config/agent.js';
import { parseOrigin, parseUidSource } from '../../../shared/config/proxies.js';
import type { AgentConfig, UidSource } from '../../../shared/config/types.js';
import { asArgument } from '../../arguments.js';
import { inPathOption } from '../in-path.js';
import { chooseLog, dstOption, localOption, logOption, refuseOwnProxy } from '../options.js';
import { block, lines } from '../text.js';
import { inPathCaddyfile } from './in-path.js';
import { localAddress, quoted, uidPlaceholder, writtenPort } from './syntax.js';

interface Options {
  readonly local: string;
  readonly site?: string;
  readonly upstream?: string;
  readonly root?: string;
  readonly uid: UidSource;
  readonly dst?: 'host' | 'host+path';
  readonly log?: string;
  readonly part?: 'global' | 'site';
  readonly inPath?: true | string;
}

/** These headers are meant for the site, and the agent would take them as meant for itself. */
const HEADERS_FOR_THE_SITE = [
  'Origin',
  'Sec-Fetch-*',
  'Expect',
  'Upgrade',
  'Connection',
  'Authorization',
];

const EXAMPLES = `
Examples:
  A whole Caddyfile. The agent's reverse_proxy cuts it at the exact byte:
    weir config caddy --site app.example --in-path
    weir config caddy --site files.example --in-path --root /srv/files
  The lines for a site that exists:
    weir config caddy --in-path --part site
  Beside the agent, which then counts from Caddy's log:
    weir config caddy --site http://:8080 --upstream http://127.0.0.1:3000 --uid query:user
    weir config caddy --part global      (then site)`;

export function caddyCommand(): Command {
  return new Command('caddy')
    .description('print config that puts Caddy under quotas')
    .addOption(localOption())
    .option('--site <address>', "the site's address, as a Caddyfile has it")
    .option('--upstream <url>', 'pass requests to this server', asArgument(parseOrigin))
    .addOption(new Option('--root <folder>', 'serve files from this folder').conflicts('upstream'))
    .addOption(
      new Option('--uid <source>', 'ip, query:NAME, header:NAME, cookie:NAME or basic')
        .argParser(asArgument(parseUidSource))
        .default({ from: 'ip' }, 'ip'),
    )
    .addOption(dstOption())
    .addOption(logOption())
    .addOption(
      new Option('--part <block>', 'print only the part for that block of an existing Caddyfile')
        .choices(['global', 'site'])
        .conflicts(['site', 'upstream', 'root']),
    )
    .addOption(inPathOption('reverse_proxy'))
    .addHelpText('after', EXAMPLES)
    .action((options: Options, command: Command) => {
      if (
        !options.part &&
        !(options.site && (options.inPath ?? options.upstream ?? options.root))
      ) {
        const advice =
          'give --site with --upstream or --root or --in-path, or --part for a site that exists';
        command.error(`error: ${advice}`, { exitCode: 2 });
      }
      const agent = loadAgentConfig(options.local).config;
      // In the path, the default is the agent's own `uid=`.
      const uid = command.getOptionValueSource('uid') === 'default' ? undefined : options.uid;
      console.log(
        options.inPath ? inPathCaddyfile(agent, { ...options, uid }) : caddyConfig(agent, options),
      );
    });
}

function caddyConfig(agent: AgentConfig, options: Options): string {
  const { part, site, upstream, root } = options;
  refuseOwnProxy(agent, upstream);
  if (part === 'site') return sitePart(agent, options);
  const global = globalPart(chooseLog(agent, options.log, 'caddy'), agent.liveCut);
  if (part === 'global') return global;
  const content = upstream
    ? `reverse_proxy ${quoted(upstream)}`
    : lines(`root * ${quoted(resolve(root!))}`, 'file_server');
  const siteBlock = block(quoted(site!), sitePart(agent, options), '', content);
  return lines(block('', global).trim(), '', siteBlock);
}

function globalPart(logFile: string, liveCut: boolean): string {
  return lines(
    liveCut &&
      lines(
        '# live_cut cannot see or close a connection of HTTP/3.',
        block('servers', 'protocols h1 h2'),
      ),
    "# Not the site's own log: Caddy picks that by the exact Host, which a client can spell otherwise.",
    block(
      'log weir',
      'include http.log.access',
      '# Newer releases would keep the log from the agent. Those before 2.9 ignore the mode.',
      block(`output file ${quoted(logFile)}`, 'mode 0640'),
      "# A client's headers could make a line too long to read.",
      block('format filter', 'wrap json', block('fields', 'request>headers delete')),
    ),
  );
}

function sitePart(
  { api, liveCut }: AgentConfig,
  { site = '', uid, dst = 'host' }: Options,
): string {
  const port = liveCut ? `&port=${writtenPort(site) ?? 'default'}` : '';
  const inRequest = uid.from === 'query' || uid.from === 'cookie';
  const source = inRequest ? `&uid=${uid.from}:${encodeURIComponent(uid.name)}` : '';
  const query = `dst=${encodeURIComponent(dst)}${source}${port}&admit=${HANDLED_STATUS}`;
  const stamp = `${STAMP_HEADER} {http.reverse_proxy.header.${STAMP_HEADER}}`;
  return lines(
    'log',
    block(
      `forward_auth ${localAddress(api)}`,
      `uri ${quoted(`${ADMISSION_PATH}?${query}`)}`,
      `copy_headers ${STAMP_HEADER}`,
      'header_up Host localhost',
      'header_up X-Weir-Host {http.request.hostport}',
      'header_up X-Weir-Target {http.request.orig_uri}',
      liveCut && `header_up ${ENDS_HEADER} ${ENDS_TEMPLATE}`,
      !inRequest && `header_up X-Weir-Uid ${uidPlaceholder(uid)}`,
      ...[...HEADERS_FOR_THE_SITE, 'X-Forwarded-Uri'].map((name) => `header_up -${name}`),
      '# A request that breaks off before its response has begun needs its stamp too.',
      `@weir_admitted status ${HANDLED_STATUS}`,
      block('handle_response @weir_admitted', `request_header ${stamp}`, `header ${stamp}`),
    ),
    '# After an upgrade to HTTP/2, further requests would reach the site unjudged and uncounted.',
    `@weir_hides_requests header_regexp Upgrade (?i)${HIDES_REQUESTS.source}`,
    'request_header @weir_hides_requests -Upgrade',
    "# Only an admitted request gets here, with the agent's stamp in place of any from the client.",
    '# The matcher keeps the stamp, and the site sees none.',
    `@weir_stamped header_regexp weir_stamp ${STAMP_HEADER} ^(.+)$`,
    `request_header @weir_stamped -${STAMP_HEADER}`,
    "# The agent's stamp reaches the log as a response header. Without one, a line is free.",
    block('map {http.regexp.weir_stamp.1} {weir_stamp}', '~^([\\w-]+)$ "${1}"', 'default "-"'),
    block('header', `${STAMP_HEADER} {weir_stamp}`, 'defer'),
  );
}
