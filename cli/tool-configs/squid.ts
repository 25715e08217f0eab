import { Command, Option } from 'commander';
import { ENDS_TEMPLATE } from '../../local/front-ends/squid/helper.js';
import { LOG_TEMPLATE } from '../../local/front-ends/squid/log-line.js';
import { loadAgentConfig } from '../../shared/config/agent.js';
import type { AgentConfig } from '../../shared/config/types.js';
import { Failure } from '../../shared/failure.js';
import { formatEndpoint } from '../../shared/net/address.js';
import { WEIR_SCRIPT } from '../script.js';
import { inPathOption, NO_FAIL_OPEN } from './in-path.js';
import { chooseLog, dstOption, failOption, localOption, logOption } from './options.js';
import { parentConfig } from './squid-parent.js';
import { lines } from './text.js';

interface Options {
  readonly local: string;
  readonly uid: 'ip' | 'login';
  readonly dst?: 'host' | 'host+path';
  readonly fail: 'open' | 'closed';
  readonly log?: string;
  readonly inPath?: true | string;
}

const REFUSAL_STATUSES = [400, 403, 429, 500, 503];
/** One helper has this many requests open, and as many again may wait in Squid. */
const CONCURRENCY = 2000;

const EXAMPLES = `
Examples:
  With the agent's forward_proxy as its parent, which cuts at the exact byte. The output holds
  the secret of trust_secret_file=, if there is one:
    weir config squid --in-path --uid login > /etc/squid/conf.d/weir.conf
  Beside the agent, which then counts from Squid's log:
    weir config squid --local agent.conf --uid login`;

export function squidCommand(): Command {
  return new Command('squid')
    .description('print config that puts Squid under quotas')
    .addOption(localOption())
    .addOption(
      new Option('--uid <source>', "the client's address, or the name that auth_param checked")
        .choices(['ip', 'login'])
        .default('ip'),
    )
    .addOption(dstOption())
    .addOption(failOption())
    .addOption(logOption())
    .addOption(inPathOption('forward_proxy'))
    .addHelpText('after', EXAMPLES)
    .action((options: Options, command: Command) => {
      if (options.inPath && options.fail === 'open') {
        command.error(`error: ${NO_FAIL_OPEN}`, { exitCode: 2 });
      }
      const render = options.inPath ? parentConfig : squidConfig;
      console.log(render(loadAgentConfig(options.local).config, options));
    });
}

function squidConfig(agent: AgentConfig, { uid, dst, fail, log }: Options): string {
  const api = 'path' in agent.api ? agent.api.path : formatEndpoint(agent.api);
  const serial = `${agent.liveCut ? ENDS_TEMPLATE : '%#>a'} %master_xaction`;
  // Without the #, Squid 5 passes a value as it is, spaces and all.
  const question = `${serial} ${uid === 'ip' ? '%#>a' : '%#ul'} %#>rd`;
  const weir = [process.execPath, WEIR_SCRIPT].map(word).join(' ');
  const helper = `${weir} squid-helper ${word(api)} --fail ${fail} --underscore ${agent.liveCut ? '--ends' : '--address'}`;
  const statuses = new Set([...REFUSAL_STATUSES, agent.refuseStatus ?? 403]);
  return lines(
    '# Goes after any auth_param, and before the first "http_access allow". It allows nobody.',
    '',
    'port' in agent.api &&
      lines(
        "# The agent's API trusts its own machine, so Squid's clients must not reach it.",
        `acl weir_api port ${agent.api.port}`,
        'http_access deny weir_api to_localhost',
        '',
      ),
    '# Nothing is cached: the agent answers from memory, and a spent quota holds at once.',
    'external_acl_type weir ttl=0 negative_ttl=0 cache=0 ipv4 children-max=1 children-startup=1 \\',
    `    concurrency=${CONCURRENCY} queue-size=${CONCURRENCY} \\`,
    `    ${question}${dst === 'host+path' ? ' %#>rp' : ''} \\`,
    `    ${helper}`,
    'acl weir_admits external weir',
    uid === 'login' && lines('acl weir_login proxy_auth REQUIRED', 'http_access deny !weir_login'),
    '',
    '# This asks once and never matches. The lines below go by the notes that the helper leaves.',
    'http_access deny weir_admits !all',
    ...[...statuses].map((status) =>
      lines(
        `acl weir_${status} note weir_status_ ${status}`,
        `deny_info ${status}:ERR_ACCESS_DENIED weir_${status}`,
        `http_access deny weir_${status}`,
      ),
    ),
    'acl weir_admitted note weir_stamp_',
    'http_access deny !weir_admitted',
    '',
    'acl weir_refused note weir_status_',
    'acl weir_may_retry note weir_retry_',
    `reply_header_add X-Weir-Reason "%'{weir_reason_}note" weir_refused`,
    'reply_header_add Retry-After "%{weir_retry_}note" weir_may_retry',
    '',
    `logformat weir ${LOG_TEMPLATE}`,
    `access_log stdio:${word(chooseLog(agent, log, 'squid'))} logformat=weir weir_admitted`,
  );
}

function word(text: string): string {
  if (!/[\s"'\\#$\p{Cc}]/u.test(text)) return text;
  throw new Failure(
    `cannot use ${JSON.stringify(text)}: Squid takes no space, quote, \\, # or $ in a path`,
  );
}
