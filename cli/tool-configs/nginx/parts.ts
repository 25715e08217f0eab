import { ADMISSION_PATH, MAX_HOLD_MS } from '../../../local/front-ends/nginx/admission.js';
import { LOG_TEMPLATE } from '../../../local/front-ends/nginx/log-line.js';
import {
  ADDRESS_TEMPLATE,
  ENDS_TEMPLATE,
  TICKET_TEMPLATE,
} from '../../../local/front-ends/nginx/ticket.js';
import type { Endpoint, AgentConfig, UidSource } from '../../../shared/config/types.js';
import { Failure } from '../../../shared/failure.js';
import { formatLocalEndpoint } from '../../../shared/net/address.js';
import { block, lines } from '../text.js';

const ADMIT_URI = '/.weir/admit';
const REFUSAL_STATUSES = [400, 401, 403, 429, 500, 503];
/** The agent gives up on a late answer first, so only a frozen agent runs into this. */
const ANSWER_TIMEOUT_SECONDS = MAX_HOLD_MS / 1000 + 5;

export interface ServerOptions {
  readonly logFile: string;
  readonly fail: 'open' | 'closed';
  /** Without `uid` and `dst`, the site's own `set` lines choose the user and the destination. */
  readonly uid?: UidSource;
  readonly dst?: 'host' | 'host+path';
  readonly refuseStatus?: number;
  readonly liveCut?: boolean;
}

export const NAME_DEFAULTS = `# Defaults, until a server or location sets its own.
map "" $limit_proxy_xuid { default ""; }
map "" $limit_proxy_host { default $host; }
map "" $weir_uid_form { default text; }`;

export function httpPart(api: AgentConfig['api']): string {
  return `${upstreamBlock('weir_agent', localAddress(api))}

${NAME_DEFAULTS}
map "" $weir_head { default 0; }
map "" $weir_verdict { default ""; }

# A map keeps its first value through internal redirects: what was admitted is what is logged.
map "" $weir_ticket { default "${TICKET_TEMPLATE}"; }
map "" $weir_answer { default "$status $upstream_http_x_weir"; }

map $weir_verdict $weir_admitted { "204 " 1; "~^204" 1; default 0; }
map $weir_verdict $weir_rate { "204 " 0; "~^204 (\\d+)" $1; default 0; }
map $weir_verdict $weir_rate_after { "~^204 \\d+ (\\d+)" $1; default 0; }

log_format weir '${LOG_TEMPLATE}';`;
}

export function serverPart({
  logFile,
  fail,
  uid,
  dst,
  refuseStatus,
  liveCut,
}: ServerOptions): string {
  return lines(
    "# This server's set, rewrite and return lines must not run again in the admission subrequest.",
    `if ($uri = ${ADMIT_URI}) { break; }`,
    'set $weir_head $request_length;',
    uid && uidLines(uid),
    dst === 'host+path' && 'set $limit_proxy_host $host$uri;',
    '',
    '# A location with an access_log or error_page of its own must repeat the line here.',
    `access_log ${quoted(logFile)} weir buffer=64k flush=100ms if=$weir_admitted;`,
    'error_page 401 = @weir_refusal;',
    'limit_rate $weir_rate;',
    'limit_rate_after $weir_rate_after;',
    '',
    admitLocation(liveCut),
    '',
    block(
      'location @weir_agent_down',
      'access_log off;',
      fail === 'open' ? 'return 204;  # Fail open.' : 'return 401 "-";  # Fail closed.',
    ),
    '',
    refusalLocation(refuseStatus),
  );
}

/** This part goes into each metered `location { }`, or into the server to meter them all. */
export function locationPart(): string {
  return lines(
    'satisfy all;',
    `auth_request ${ADMIT_URI};`,
    'auth_request_set $weir_verdict $weir_answer;',
  );
}

/** This location's request must stay byte for byte what the agent's fast path expects. */
function admitLocation(liveCut = false): string {
  return block(
    `location = ${ADMIT_URI}`,
    'internal;',
    '# After an internal redirect, the first answer stands.',
    'if ($weir_verdict) { return 204; }',
    'access_log off;',
    'client_max_body_size 0;',
    `proxy_pass http://weir_agent${ADMISSION_PATH};`,
    'proxy_http_version 1.1;',
    'proxy_method POST;',
    'proxy_pass_request_headers off;',
    'proxy_pass_request_body off;',
    'proxy_set_header Host localhost;',
    'proxy_set_header Connection "";',
    `proxy_set_body "${liveCut ? ENDS_TEMPLATE : ''}${ADDRESS_TEMPLATE}$weir_ticket";`,
    'proxy_cache off;',
    'proxy_next_upstream error;',
    'proxy_connect_timeout 2s;',
    `proxy_read_timeout ${ANSWER_TIMEOUT_SECONDS}s;`,
    'error_page 502 504 = @weir_agent_down;',
  );
}

/** nginx's `return` takes no variable for its status, so each status has its own line. */
function refusalLocation(refuseStatus: number | undefined): string {
  const refuse = (said: string, status: number): string =>
    `if ($weir_verdict ~ "^401 ${said} (?<weir_retry>\\d*)-? (?<weir_why>.*)") ` +
    `{ add_header Retry-After $weir_retry always; return ${status} "$weir_why\\n"; }`;
  const statuses = new Set([...REFUSAL_STATUSES, refuseStatus ?? 403]);
  return block(
    'location @weir_refusal',
    'recursive_error_pages off;',
    'types { }',
    'default_type "text/plain; charset=utf-8";',
    'if ($weir_verdict = "401 ") { return 503 "The quota service is unavailable.\\n"; }',
    ...[...statuses].map((status) => refuse(String(status), status)),
    refuse('\\d+', 403),
    "# Not Weir's: the site's own 401.",
    'return 401;',
  );
}

export function uidLines(source: UidSource): string {
  const set = (value: string): string => `set $limit_proxy_xuid ${value};`;
  if (!('name' in source)) return set(source.from === 'ip' ? '$remote_addr' : '$remote_user');
  const { from, name } = source;
  if (!(from === 'header' ? /^[a-z\d-]+$/i : /^[\w.-]+$/).test(name)) {
    const allowed = from === 'header' ? 'hyphens' : '"_", "." and "-"';
    throw new Failure(`nginx can read only a ${from} name of letters, digits and ${allowed}`);
  }
  if (from === 'header') return set(`$http_${name.replaceAll('-', '_')}`);
  // A variable's name can't hold a hyphen or a dot.
  const pattern = name.replaceAll('.', '\\.');
  const read = (prefix: string, test: string): string =>
    /^\w+$/.test(name) ? set(prefix + name) : `if (${test}) { ${set('$1')} }`;
  if (from === 'cookie') return read('$cookie_', `$http_cookie ~* "(?:^|;) *${pattern}=([^;]*)"`);
  return lines(read('$arg_', `$args ~* "(?:^|&)${pattern}=([^&]*)"`), 'set $weir_uid_form query;');
}

export function quoted(text: string): string {
  if (/[$\p{Cc}]/u.test(text)) {
    const cause = 'nginx has no way to quote a $ or a control character';
    throw new Failure(`cannot use ${JSON.stringify(text)}: ${cause}`);
  }
  return /^[\w./:@[\]-]+$/.test(text) ? text : `"${text.replace(/["\\]/g, '\\$&')}"`;
}

export function localAddress(where: Endpoint | { readonly path: string }): string {
  if ('path' in where) return quoted(`unix:${where.path}`);
  return formatLocalEndpoint(where);
}

export function upstreamBlock(name: string, address: string, more?: string): string {
  return block(
    `upstream ${name}`,
    `server ${address};`,
    'keepalive 128;',
    'keepalive_requests 1000000;',
    more,
  );
}
