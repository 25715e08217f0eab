import { KIB } from '../../../shared/bytes.js';
import { FIELD_LINES, NAMES_FRAMING, parseFields, TOKEN } from './headers.js';
import { MessageParser, type Fault, type Framing, type Syntax } from './message-parser.js';

export const MAX_RESPONSE_HEAD_BYTES = 64 * KIB;

const STATUS_LINE = /^HTTP\/\d\.\d +[1-9]\d\d(?!\d)[^\0\r\n]*\r{0,2}\n/;
/** A script on Windows that prints CRLF sends two CRs. */
const LINE_END = /\r{0,2}\n/;
const CLEAN_HEAD = new RegExp(
  `^HTTP/\\d\\.\\d [1-9]\\d\\d(?: [^\\0\r\n]*)?${FIELD_LINES}\r\n\r\n$`,
);
const FIELD = new RegExp(`^(${TOKEN})([ \t]*):(.*)$`);
/** A length may be repeated as a list, which some proxies make of two equal headers. */
const LENGTH = /^(\d{1,15})(?: *, *\1)*$/;

const FAULTS: Record<Fault, string> = {
  'not-http': 'the response is not valid HTTP/1.1',
  'head-too-long': `the response head is longer than ${MAX_RESPONSE_HEAD_BYTES} bytes`,
  'bad-chunks': "the response's chunks are malformed",
  'too-much-dropped': 'the response has too many interim responses, trailers or chunk extensions',
};

export class BadResponse extends Error {}

const SYNTAX: Syntax = {
  maxHeadBytes: MAX_RESPONSE_HEAD_BYTES,
  firstLine: STATUS_LINE,
  sloppyChunks: true,
  error: (fault) => new BadResponse(FAULTS[fault]),
};

export interface ResponseHead {
  readonly status: number;
  /** This is the status with its words, such as `200 OK`. */
  readonly statusLine: string;
  /** Names and values in turn, as Latin-1. */
  readonly headers: readonly string[];
  /** Infinity when only the body's end will tell. */
  readonly bodyBytes: number;
}

/** Reads one response, passing over interim ones. It throws `BadResponse`. */
export class ResponseParser extends MessageParser {
  head: ResponseHead | undefined;
  private keepsConnection = false;

  constructor(private readonly answersHead: boolean) {
    super(SYNTAX);
  }

  /** Whether the connection can take another request once this response is done. */
  get reusable(): boolean {
    return this.keepsConnection && this.surplus.length === 0;
  }

  protected takeHead(received: string): Framing | undefined {
    const text = CLEAN_HEAD.test(received) ? received : repaired(received);
    const status = Number(text.slice(9, 12));
    if (status < 200 && status !== 101) return undefined;
    const lineEnd = text.indexOf('\r');
    const headers = parseFields(text, lineEnd, text.length - 4);
    const bodiless = this.answersHead || status === 101 || status === 304;
    let stated: Framing = Infinity;
    let closes = text[7] === '0' || status === 101;
    for (let i = 0; i < headers.length; i += 2) {
      const { length } = headers[i]!;
      const name = length === 10 || length === 14 || length === 17 ? headers[i]!.toLowerCase() : '';
      if (name === 'connection') closes ||= /\bclose\b/i.test(headers[i + 1]!);
      if (bodiless || (name !== 'content-length' && name !== 'transfer-encoding')) continue;
      const framing = framingOf(name, headers[i + 1]!);
      if (framing === Infinity) continue;
      if (stated !== Infinity && (framing !== stated || framing === 'chunked')) {
        throw new BadResponse('the response gives its length twice');
      }
      // The client is told the length once, and a 204 has none.
      if (stated !== Infinity || status === 204) i -= headers.splice(i, 2).length;
      else if (framing !== 'chunked') headers[i + 1] = String(framing);
      stated = framing;
    }
    // A site that announces a body with a 204 may send one, which the next request would receive.
    if (status === 204 && stated !== Infinity && stated !== 0) closes = true;
    const framing = bodiless || status === 204 ? 0 : stated;
    const bodyBytes = framing === 'chunked' ? Infinity : framing;
    this.head = { status, statusLine: text.slice(9, lineEnd), headers, bodyBytes };
    this.keepsConnection = !closes && framing !== Infinity;
    return framing;
  }
}

function framingOf(name: string, value: string): Framing {
  const length = name === 'content-length' ? LENGTH.exec(value)?.[1] : undefined;
  if (length !== undefined) return Number(length);
  const coding = name === 'transfer-encoding' ? value.toLowerCase() : '';
  if (coding === 'chunked') return coding;
  if (coding === 'identity') return Infinity;
  throw new BadResponse(`the response's ${name} is not one that Weir reads`);
}

/**
 * Rewrites a sloppy head as a clean one: lines end in CRLF, folded lines are joined, and lines that
 * are not headers are dropped. Nothing is guessed about a header that frames the body.
 */
function repaired(text: string): string {
  const [first = '', ...lines] = text.split(LINE_END).slice(0, -2);
  if (!STATUS_LINE.test(text) || lines.some((line) => /^$|[\0\r]/.test(line))) {
    throw SYNTAX.error('not-http');
  }
  const kept = [first.replace(/ +(\d+)[ \t]?/, ' $1 ')];
  // The last header is not searched again for each folded line, which would take quadratic time.
  let lastNamesFraming = false;
  for (const line of lines) {
    const [, name, blanks, value] = FIELD.exec(line) ?? [];
    const folded = line[0] === ' ' || line[0] === '\t';
    const touchesFraming: boolean = NAMES_FRAMING.test(line) || (folded && lastNamesFraming);
    if (touchesFraming && (!name || blanks)) {
      throw new BadResponse("the header that gives the response's length is malformed");
    }
    if (name) lastNamesFraming = touchesFraming;
    if (name) kept.push(`${name}:${value}`);
    else if (folded && kept.length > 1) kept.push(`${kept.pop()}${line.replace(/^[ \t]+/, ' ')}`);
  }
  return `${kept.join('\r\n')}\r\n\r\n`;
}
