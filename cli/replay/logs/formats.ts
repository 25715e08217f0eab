// These are the formats that servers write by default. A line is given as Latin-1, a byte a character.
import { tryParseJson } from '../../../local/front-ends/caddy/log-line.js';
import type { UsualLine } from '../../../local/front-ends/caddy/usual-line.js';
import { wholeNumber } from '../../../shared/text/digits.js';

/** This is a request as a server logged it, before anyone decided who its user is. */
export interface LoggedRequest {
  readonly atMs: number;
  readonly address: string;
  /** This is the name that the client logged in with, or empty. */
  readonly login: string;
  /** It is empty where the log has a host only in the target, or none. */
  readonly host: string;
  /** A target is a path, a whole URL, or the host and port of a CONNECT. */
  readonly target: string;
  readonly down: number;
  readonly up: number;
  /** Another request follows in the same line, as after a crash in the middle of a write. */
  readonly runsOn?: boolean;
  /** The result is undefined where the log does not keep that header. */
  header(lowerName: string): readonly string[] | undefined;
}

/** The result is undefined for a line of another format, and `free` for one that Weir never counts. */
export type RequestFormat = (line: string) => LoggedRequest | 'free' | undefined;

const QUOTED = String.raw`"([^"\\]*(?:\\.[^"\\]*)*)"`;
/** Apache's `vhost_combined` puts the host before the client's address. */
const VIRTUAL_HOST = String.raw`(?:([!-~]+) (?=[\da-fA-F]*[.:][\da-fA-F.:]* - ))?`;
const TIME = String.raw`\[(\d\d/\w{3}/\d{4}:\d\d:\d\d:\d\d [+-]\d{4})\]`;
const COMMON = RegExp(
  String.raw`^${VIRTUAL_HOST}([!-~]+) [!-~]+ (""|[^"]*?) ${TIME} ${QUOTED} (?:\d{1,3}|-) (\d{1,15}|-)(?= |$)`,
);
const COMBINED_REST = RegExp(`^ ${QUOTED} ${QUOTED}`);
const SQUID =
  /^ *(\d{1,11})\.(\d{3}) +-?\d+ ([!-~]+) (\w+)\/\d{1,3} (\d{1,15}) [!-~]+ ([^ ]+) (.+?) [A-Z_]+\//;
/** These two find a second request in what follows the fields that are read. */
const NEXT_COMMON = RegExp(`${TIME} "[^ ]`);
const NEXT_SQUID = /\d\.\d{3} +-?\d+ [!-~]+ \w+\/\d{1,3} \d/;
/** Squid puts its result at the end of its common and combined formats. */
const SQUID_DENIAL = / [A-Z]+_DENIED[A-Z_]*:[A-Z_]+$/;

const MONTHS = 'Jan Feb Mar Apr May Jun Jul Aug Sep Oct Nov Dec'.split(' ');
const ESCAPES: Record<string, string> = { b: '\b', n: '\n', r: '\r', t: '\t', v: '\v' };

/** The combined format is the common one with two headers after it. Neither has uploads. */
class CommonRequest implements LoggedRequest {
  readonly up = 0;

  constructor(
    private readonly match: RegExpExecArray,
    readonly atMs: number,
    readonly address = match[2]!,
    readonly host = match[1] ?? '',
    readonly target = targetOf(unescaped(match[5]!)),
    readonly down = wholeNumber(match[6]!),
  ) {}

  get login(): string {
    return this.match[3] === '""' ? '' : valueOf(this.match[3]!);
  }

  get runsOn(): boolean {
    const { input, 0: read } = this.match;
    return input.includes(']', read.length) && NEXT_COMMON.test(input.slice(read.length));
  }

  header(lowerName: string): string[] | undefined {
    const rest = COMBINED_REST.exec(this.match.input.slice(this.match[0].length));
    const value = rest?.[[undefined, 'referer', 'user-agent'].indexOf(lowerName)];
    return value === undefined ? undefined : [valueOf(value)];
  }
}

export const commonRequest: RequestFormat = (line) => {
  const match = COMMON.exec(line);
  const atMs = match ? commonTime(match[4]!) : NaN;
  if (!match || Number.isNaN(atMs)) return undefined;
  return line.at(-1) !== '"' && SQUID_DENIAL.test(line) ? 'free' : new CommonRequest(match, atMs);
};

function targetOf(requestLine: string): string {
  const start = requestLine.indexOf(' ') + 1;
  const end = requestLine.indexOf(' ', start);
  return start === 0 ? '' : requestLine.slice(start, end < 0 ? undefined : end);
}

function valueOf(field: string): string {
  return field === '-' ? '' : unescaped(field);
}

/** nginx writes `\xHH`, and Apache also the escapes of C. */
function unescaped(text: string): string {
  if (!text.includes('\\')) return text;
  return text.replace(/\\(?:x([\da-fA-F]{2})|(.))/g, (_, hex?: string, letter: string = '') =>
    hex ? String.fromCharCode(parseInt(hex, 16)) : (ESCAPES[letter] ?? letter),
  );
}

let lastDate = { text: 'none', startMs: NaN };

/** This reads `10/Oct/2026:13:55:36 -0700`, and gives NaN for a time that does not exist. */
function commonTime(text: string): number {
  const two = (at: number): number => 10 * text.charCodeAt(at) + text.charCodeAt(at + 1) - 528;
  if (!text.startsWith(lastDate.text)) {
    const month = MONTHS.indexOf(text.slice(3, 6));
    const date = new Date(0);
    date.setUTCFullYear(100 * two(7) + two(9), month, two(0));
    const startMs = date.getUTCMonth() === month ? date.getTime() : NaN;
    lastDate = { text: text.slice(0, 11), startMs };
  }
  if (two(12) > 23 || two(15) > 59 || two(18) > 60 || two(22) > 23 || two(24) > 59) return NaN;
  const offsetMinutes = (text[21] === '-' ? -1 : 1) * (60 * two(22) + two(24));
  return lastDate.startMs + 1000 * (60 * (60 * two(12) + two(15) - offsetMinutes) + two(18));
}

function noHeader(): undefined {
  return undefined;
}

/** Squid's own format gives the size of a response with its head, and no uploads. */
export const squidRequest: RequestFormat = (line) => {
  const match = SQUID.exec(line);
  if (!match) return undefined;
  if (match[4]!.includes('DENIED')) return 'free';
  return {
    atMs: 1000 * wholeNumber(match[1]!) + wholeNumber(match[2]!),
    address: match[3]!,
    login: match[7] === '-' ? '' : percentDecoded(match[7]!),
    host: '',
    target: match[6]!,
    down: wholeNumber(match[5]!),
    up: 0,
    runsOn: NEXT_SQUID.test(line.slice(match[0].length)),
    header: noHeader,
  };
};

function percentDecoded(text: string): string {
  return text.replace(/%([\da-f]{2})/gi, (_, hex: string) =>
    String.fromCharCode(parseInt(hex, 16)),
  );
}

export function usualCaddyRequest(line: UsualLine): LoggedRequest {
  const { ts, address, login, host, uri: target, down, up, headers } = line;
  const header: LoggedRequest['header'] = (name) =>
    caddyHeader(headers && tryParseJson(headers), name);
  return { atMs: Math.round(ts * 1000), address, login, host, target, down, up, header };
}

type Fields = Partial<Record<string, unknown>>;

export const caddyRequest: RequestFormat = (line) => {
  const { ts, request, size, bytes_read: up = 0, user_id: login } = fieldsOf(tryParseJson(line));
  const { client_ip, remote_ip, remote_addr, host, uri, headers } = fieldsOf(request);
  const atMs = typeof ts === 'number' ? Math.round(ts * 1000) : isoTimeMs(textOf(ts));
  if (typeof uri !== 'string' || !isSize(size) || !isSize(up) || Number.isNaN(atMs)) return;
  return {
    atMs,
    // Releases before 2.5 log the address with its port.
    address: textOf(client_ip ?? remote_ip) || textOf(remote_addr).replace(/^\[|]?:\d+$/g, ''),
    login: textOf(login),
    host: textOf(host),
    target: uri,
    down: size,
    up,
    header: (lowerName) => caddyHeader(headers, lowerName),
  };
};

function caddyHeader(headers: unknown, lowerName: string): string[] | undefined {
  if (!headers) return undefined;
  const found = Object.entries(fieldsOf(headers)).find(
    ([name]) => name.toLowerCase() === lowerName,
  );
  if (!found) return [];
  const values = Array.isArray(found[1]) ? found[1].map(textOf) : [];
  // Caddy hides cookies and passwords in one of these two ways.
  return values.length === 0 || values[0] === 'REDACTED' ? undefined : values;
}

/** A time without an offset would be read in this machine's time zone. */
function isoTimeMs(text: string): number {
  return /^\d{4}-\d\d-\d\dT[\d:.]+(Z|[+-]\d\d:?\d\d)$/.test(text) ? Date.parse(text) : NaN;
}

function fieldsOf(value: unknown): Fields {
  return typeof value === 'object' && value !== null ? value : {};
}

function textOf(value: unknown): string {
  return typeof value === 'string' ? value : '';
}

function isSize(value: unknown): value is number {
  return Number.isSafeInteger(value) && (value as number) >= 0;
}
