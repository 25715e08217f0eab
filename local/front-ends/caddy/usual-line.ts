// Caddy writes the fields of a line in one order, so one expression can check all of its JSON and
// build no objects. A line in any other form is left to `JSON.parse`.
import { wholeNumber } from '../../../shared/text/digits.js';
import { STAMP_HEADER } from '../stamp.js';

export interface UsualLine {
  /** This is in seconds since 1970. */
  readonly ts: number;
  readonly address: string;
  readonly host: string;
  readonly uri: string;
  /** The request's headers are still JSON. Weir's own log has none. */
  readonly headers: string | undefined;
  readonly login: string;
  readonly up: number;
  readonly down: number;
  readonly status: number;
  readonly stamp: string | undefined;
}

const PLAIN = String.raw`[^"\\\0-\x1f]*`;
const STRING = String.raw`"${PLAIN}(?:\\(?:["\\/bfnrt]|u[\da-fA-F]{4})${PLAIN})*"`;
const WHOLE = String.raw`(?:[1-9]\d{0,14}|0)`;
const NUMBER = String.raw`${WHOLE}(?:\.\d+)?(?:e-?\d+)?`;
const AFTER_MEMBER = String.raw`(?:,(?=")|(?=\}))`;
const HEADER = String.raw`"${PLAIN}":\[(?:${STRING}(?:,${STRING})*)?\]${AFTER_MEMBER}`;
const OTHER_HEADERS = `(?:(?!"${STAMP_HEADER}")${HEADER})*`;
const TLS = String.raw`\{(?:"\w+":(?:${STRING}|${WHOLE}|true|false)${AFTER_MEMBER})*\}`;

const LINE = RegExp(
  [
    String.raw`^\{"level":"\w+","ts":(${NUMBER}),"logger":"${PLAIN}","msg":"${PLAIN}",`,
    String.raw`"request":\{"remote_ip":"(${PLAIN})","remote_port":"\d*",`,
    `(?:"client_ip":"(${PLAIN})",)?"proto":"${PLAIN}","method":"${PLAIN}",`,
    String.raw`"host":"(${PLAIN})","uri":"(${PLAIN})"(?:,"headers":(\{(?:${HEADER})*\}))?`,
    String.raw`(?:,"transfer_encoding":\["chunked"\])?(?:,"tls":${TLS})?\},`,
    `(?:"bytes_read":(${WHOLE}),)?"user_id":"(${PLAIN})","duration":${NUMBER},`,
    String.raw`"size":(${WHOLE}),"status":(${WHOLE}),"resp_headers":\{${OTHER_HEADERS}`,
    String.raw`(?:"${STAMP_HEADER}":\["(${PLAIN})"\]${AFTER_MEMBER}${OTHER_HEADERS})?\}\}$`,
  ].join(''),
);

export function usualLine(line: string): UsualLine | undefined {
  const match = LINE.exec(line);
  if (!match) return undefined;
  return {
    ts: Number(match[1]),
    address: match[3] ?? match[2]!,
    host: match[4]!,
    uri: match[5]!,
    headers: match[6],
    up: wholeNumber(match[7] ?? ''),
    login: match[8]!,
    down: wholeNumber(match[9]!),
    status: wholeNumber(match[10]!),
    stamp: match[11],
  };
}
