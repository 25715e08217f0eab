import { KIB } from '../../../shared/bytes.js';
import { FIELD_LINES, parseFields } from './headers.js';
import { NO_BYTES } from './send.js';

// Written by hand because, with a general client, `reverse_proxy` is too slow on small responses
// (`npm run bench -- proxy-fast-paths`). It is strict: what could be read two ways is an error.

export const MAX_RESPONSE_HEAD_BYTES = 64 * KIB;
/** For a chunk's size with its extensions, and for each trailer. */
const MAX_LINE_BYTES = 8 * KIB;

const STATUS_LINE = /^HTTP\/1\.[01] [1-9]\d\d(?: [\t -~\x80-\xff]*)?/.source;
const HEAD = new RegExp(`${STATUS_LINE}${FIELD_LINES}$`);
const CHUNK_SIZE = /^0*([\da-f]{1,12})[ \t]*(?:;[^\r\n]*)?\r\n$/i;
const END_OF_HEAD = Buffer.from('\r\n\r\n');
const LF = 0x0a;

export class BadResponse extends Error {}

export interface ResponseHead {
  readonly status: number;
  /** The status and its words, such as `200 OK`. */
  readonly statusLine: string;
  /** Names and values in turn, as Latin-1. */
  readonly headers: readonly string[];
  /** Infinity when only the body's end will tell. */
  readonly bodyBytes: number;
}

type State = 'head' | 'body' | 'chunk-size' | 'chunk' | 'chunk-end' | 'trailer' | 'done';

/** Reads one HTTP/1.x response, passing over interim ones. Chunk framing and trailers are dropped. */
export class ResponseParser {
  head: ResponseHead | undefined;
  /** Whether the connection can take another request once this response is done. */
  reusable = false;
  /** What followed the response in the last read. After 101, the start of the new protocol. */
  surplus = NO_BYTES;
  private state: State = 'head';
  private unfinishedHead = NO_BYTES;
  private line = '';
  private leftBytes = 0;

  constructor(private readonly answersHead: boolean) {}

  get done(): boolean {
    return this.state === 'done';
  }

  /** Gives the body bytes among `input`, which it may overwrite and never keeps. Throws `BadResponse`. */
  read(input: Buffer): Buffer {
    let bytes = input;
    while (this.state === 'head' && bytes.length > 0) bytes = this.readHead(bytes);
    let at = 0;
    let kept = 0;
    while (at < bytes.length && this.state !== 'done') {
      if (this.state !== 'body' && this.state !== 'chunk') {
        at = this.readLine(bytes, at);
        continue;
      }
      const length = Math.min(this.leftBytes, bytes.length - at);
      if (kept < at) bytes.copyWithin(kept, at, at + length);
      kept += length;
      at += length;
      this.leftBytes -= length;
      if (this.leftBytes === 0) this.state = this.state === 'body' ? 'done' : 'chunk-end';
    }
    if (at < bytes.length) {
      this.surplus = bytes.subarray(at);
      this.reusable = false;
    }
    return kept === bytes.length ? bytes : bytes.subarray(0, kept);
  }

  /** The upstream has closed in good order, which ends a body that has no other framing. */
  end(): void {
    if (this.leftBytes === Infinity) this.state = 'done';
  }

  /** Gives what follows the head. */
  private readHead(input: Buffer): Buffer {
    const before = this.unfinishedHead;
    const bytes = before.length > 0 ? Buffer.concat([before, input]) : input;
    const end = bytes.indexOf(END_OF_HEAD, Math.max(before.length - 3, 0));
    if ((end < 0 ? bytes.length - 3 : end) > MAX_RESPONSE_HEAD_BYTES) {
      throw new BadResponse(`the response head is longer than ${MAX_RESPONSE_HEAD_BYTES} bytes`);
    }
    if (end < 0) {
      // Something that is not HTTP may never send an empty line.
      if (!'HTTP/1.'.startsWith(bytes.toString('latin1', 0, 7))) throw notHttp();
      this.unfinishedHead = bytes === input ? Buffer.from(input) : bytes;
      return NO_BYTES;
    }
    this.unfinishedHead = NO_BYTES;
    this.takeHead(bytes.toString('latin1', 0, end));
    return bytes.subarray(end + END_OF_HEAD.length);
  }

  private takeHead(text: string): void {
    if (!HEAD.test(text)) throw notHttp();
    const status = Number(text.slice(9, 12));
    if (status < 200 && status !== 101) return;
    const lineEnd = text.includes('\r') ? text.indexOf('\r') : text.length;
    const headers = parseFields(text, lineEnd, text.length);
    let framing: number | 'chunked' | undefined;
    let closes = text[7] === '0';
    for (let i = 0; i < headers.length; i += 2) {
      const name = headers[i]!;
      const value = headers[i + 1]!;
      const { length } = name;
      const known = length === 10 || length === 14 || length === 17 ? name.toLowerCase() : '';
      if (known === 'connection') closes ||= /\bclose\b/i.test(value);
      else if (known === 'content-length' || known === 'transfer-encoding') {
        if (framing !== undefined) throw new BadResponse('the response gives its length twice');
        framing = framingOf(known, value);
      }
    }
    if (this.answersHead || status === 101 || status === 204 || status === 304) framing = 0;
    const bodyBytes = typeof framing === 'number' ? framing : Infinity;
    this.head = { status, statusLine: text.slice(9, lineEnd), headers, bodyBytes };
    this.reusable = !closes && framing !== undefined;
    this.leftBytes = framing === 'chunked' ? 0 : bodyBytes;
    this.state = framing === 'chunked' ? 'chunk-size' : framing === 0 ? 'done' : 'body';
  }

  /** Gives the offset up to which it has read. */
  private readLine(bytes: Buffer, at: number): number {
    const end = bytes.indexOf(LF, at) + 1 || bytes.length;
    this.line += bytes.toString('latin1', at, end);
    const { line } = this;
    if (line.length > MAX_LINE_BYTES) throw badChunks();
    if (!line.endsWith('\n')) return end;
    this.line = '';
    if (this.state === 'chunk-size') {
      this.leftBytes = parseInt(CHUNK_SIZE.exec(line)?.[1] ?? '', 16);
      if (Number.isNaN(this.leftBytes)) throw badChunks();
      this.state = this.leftBytes > 0 ? 'chunk' : 'trailer';
    } else if (line === '\r\n') {
      this.state = this.state === 'trailer' ? 'done' : 'chunk-size';
    } else if (this.state === 'chunk-end' || !line.endsWith('\r\n')) {
      throw badChunks();
    }
    return end;
  }
}

function framingOf(name: string, value: string): number | 'chunked' {
  if (name === 'content-length' && /^\d{1,15}$/.test(value)) return Number(value);
  if (name === 'transfer-encoding' && value.toLowerCase() === 'chunked') return 'chunked';
  throw new BadResponse(`the response's ${name} is not one that Weir reads`);
}

function notHttp(): BadResponse {
  return new BadResponse('the response is not valid HTTP/1.1');
}

function badChunks(): BadResponse {
  return new BadResponse("the response's chunks are malformed");
}
