import { KIB } from '../../../shared/bytes.js';
import { NoticeError, type Notice } from '../relay/notices.js';
import { FIELD_LINES, HIDES_REQUESTS, NAMES_FRAMING, parseFields, TOKEN } from './headers.js';
import { MessageParser, type Fault, type Framing, type Syntax } from './message-parser.js';
import { badRequest } from './refusal.js';

const MAX_REQUEST_HEAD_BYTES = 32 * KIB;

// As in nginx, a method is in capitals. A site might take `head` for HEAD, and then send no body.
const REQUEST_LINE = /^([A-Z][A-Z_-]*) +([!-~\x80-\xff]+) +(HTTP\/1\.\d) *\r?\n/;
const CLEAN_HEAD = new RegExp(`^[A-Z_-]+ [!-~\x80-\xff]+ HTTP/1\\.\\d${FIELD_LINES}\r\n\r\n$`);
const FIELD = new RegExp(`^${TOKEN}:`);
/** This matches a line that is not a valid header, but that no parser takes for part of another. */
const STRAY_LINE = /^[!-9;-~\x80-\xff]+(?::|$)/;
/** These schemes log a whole connection in, where others vouch for one request. */
export const CONNECTION_LOGIN = /(?:^|, *)(?:ntlm|negotiate|nego2|kerberos)\b/i;
/** `takeHead` looks only for names of these lengths, so others need not be put in lower case. */
const KNOWN_LENGTHS = new Set([6, 7, 10, 13, 14, 16, 17]);

const FAULTS: Record<Fault, Notice> = {
  'not-http': badRequest('The request is not valid HTTP/1.1.'),
  'head-too-long': {
    ...badRequest(`The request's head is longer than ${MAX_REQUEST_HEAD_BYTES} bytes.`),
    status: 431,
  },
  'bad-chunks': badRequest("The request's chunks are malformed."),
  'too-much-dropped': badRequest(
    'The request has too many empty lines, trailers or chunk extensions.',
  ),
};

const SYNTAX: Syntax = {
  maxHeadBytes: MAX_REQUEST_HEAD_BYTES,
  firstLine: REQUEST_LINE,
  // A proxy in front might end a sloppy line elsewhere, and so see other requests than Weir does.
  sloppyChunks: false,
  error: (fault) => new NoticeError(FAULTS[fault]),
};

export interface RequestHead {
  readonly method: string;
  /** The request target is decoded as Latin-1. */
  readonly url: string;
  readonly httpVersion: '1.0' | '1.1';
  /** Names and values come in turn, as Latin-1. */
  readonly rawHeaders: readonly string[];
  readonly framing: Framing;
  readonly keepAlive: boolean;
  readonly expectsContinue: boolean;
  /** The client would switch to this protocol, and Weir can relay it. */
  readonly upgrade: string | undefined;
  /** A login by a scheme such as NTLM holds for the whole connection. */
  readonly logsInConnection: boolean;
}

/** This reads one request. It throws a `NoticeError` with the answer for the client. */
export class RequestParser extends MessageParser {
  head: RequestHead | undefined;

  constructor() {
    super(SYNTAX);
  }

  protected takeHead(received: string): Framing {
    const text = CLEAN_HEAD.test(received) ? received : repaired(received);
    const lineEnd = text.indexOf('\r');
    const method = text.slice(0, text.indexOf(' '));
    const httpVersion = text[lineEnd - 1] === '0' ? '1.0' : '1.1';
    const isOld = httpVersion === '1.0';
    const rawHeaders = parseFields(text, lineEnd, text.length - 4);
    let framing: Framing | undefined;
    let upgrade: string | undefined;
    let connection = '';
    let expectsContinue = false;
    let logsInConnection = false;
    for (let i = 0; i < rawHeaders.length; i += 2) {
      if (!KNOWN_LENGTHS.has(rawHeaders[i]!.length)) continue;
      const name = rawHeaders[i]!.toLowerCase();
      const value = rawHeaders[i + 1]!;
      if (name === 'connection' || name === 'proxy-connection') connection += `,${value}`;
      else if (name === 'upgrade') upgrade = upgrade ? `${upgrade}, ${value}` : value;
      else if (name === 'expect') expectsContinue ||= !isOld && /\b100-continue\b/i.test(value);
      else if (name === 'authorization') logsInConnection ||= CONNECTION_LOGIN.test(value);
      else if (name === 'content-length' || name === 'transfer-encoding') {
        if (framing !== undefined) throw refusal('The request gives its length twice.');
        framing = name === 'content-length' ? lengthOf(value) : codingOf(value, isOld);
      }
    }
    const upgrades = upgrade && !isOld && /\bupgrade\b/i.test(connection);
    const closes = connection !== '' && /\bclose\b/i.test(connection);
    this.head = {
      method,
      url: text.slice(method.length + 1, lineEnd - ' HTTP/1.1'.length),
      httpVersion,
      rawHeaders,
      // What follows a CONNECT belongs to its tunnel, whatever the headers say.
      framing: method === 'CONNECT' ? 0 : (framing ?? 0),
      keepAlive: !closes && (!isOld || /\bkeep-alive\b/i.test(connection)),
      expectsContinue,
      upgrade: upgrades && !HIDES_REQUESTS.test(upgrade!) ? upgrade : undefined,
      logsInConnection,
    };
    return this.head.framing;
  }
}

function lengthOf(value: string): number {
  if (/^0*\d{1,15}$/.test(value)) return Number(value);
  throw refusal("The request's Content-Length is not a number.");
}

/** The body is framed anew for the upstream, which would lose any coding but `chunked`. */
function codingOf(value: string, isOld: boolean): Framing {
  if (isOld) throw refusal('HTTP/1.0 has no Transfer-Encoding.');
  if (value.toLowerCase() === 'chunked') return 'chunked';
  throw refusal('The only transfer coding that this proxy reads is chunked.');
}

/**
 * This rewrites a sloppy head as a clean one. Lines may all end in a bare LF, but a head that mixes
 * line ends is refused, because a proxy in front might have seen other headers in it.
 */
function repaired(text: string): string {
  const [line, method, url, version] = REQUEST_LINE.exec(text) ?? [];
  if (!line) throw SYNTAX.error('not-http');
  const fields = text.split(line.endsWith('\r\n') ? '\r\n' : '\n').slice(1);
  const isStray = (field: string): boolean => STRAY_LINE.test(field) && !NAMES_FRAMING.test(field);
  const isBad = (field: string): boolean =>
    /[\0\r\n]/.test(field) || !(field === '' || FIELD.test(field) || isStray(field));
  if (fields.some(isBad)) throw SYNTAX.error('not-http');
  const kept = fields.filter((field) => FIELD.test(field));
  return [`${method} ${url} ${version}`, ...kept, '', ''].join('\r\n');
}

function refusal(message: string): NoticeError {
  return new NoticeError(badRequest(message));
}
