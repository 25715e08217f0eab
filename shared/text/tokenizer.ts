import type { Place, Problems } from './problems.js';
import { KIB } from '../bytes.js';

export const MAX_TOKEN_LENGTH = 4096;
const PIECE_BYTES = 32 * KIB;

export interface Token extends Place {
  /** The text has no quotes. It is a slice of the source, so keep only a `detached` copy. */
  readonly text: string;
  /** A token that opens with a quote is neither a keyword nor an option. */
  readonly quoted: boolean;
  readonly startsLine: boolean;
  /** A broken token's fault is reported already, so what follows from it needs no message. */
  readonly broken: boolean;
}

const LF = 0x0a;
const CR = 0x0d;
const SPACE = 0x20;
const QUOTE = 0x22;
const HASH = 0x23;
const APOSTROPHE = 0x27;
const STAR = 0x2a;
const SLASH = 0x2f;
const DELETE = 0x7f;

/** A zero-width space is blank too, and so is the Ctrl-Z with which DOS tools end a file. */
const BLANK = /[\s\u200b\cZ]/;
const NO_BREAK_SPACES = /[\u00a0\u2007\u202f]/g;
const INVISIBLE = /(?![\t\u200c\u200d])[\p{Cc}\p{Cf}\ufffd]/u;
const FALSE_QUOTE = /^(\w+=)?['‘’‚“”„«»]|[“”»]$/;
/** A phrase in wrong quotes is one token, so that it gets one error and spoils no count. */
const FALSELY_QUOTED = /^['‘‚“„«][^\r\n]*?['‘’“”»](?=\s|$)/;
/** A quoted token has an optional `key=`, and then text in which `""` stands for a quote. */
const QUOTED = /^(\w+=)?"((?:[^"]|"")*)"$/;

function isLineEnd(code: number): boolean {
  return code === LF || code === CR || code === 0x85 || code === 0x2028 || code === 0x2029;
}

function isBlank(code: number): boolean {
  if (code === SPACE || isLineEnd(code)) return true;
  return (code < SPACE || code > DELETE) && BLANK.test(String.fromCharCode(code));
}

export class Tokenizer {
  private readonly ahead: Token[] = [];
  private readonly pieces: Iterator<string | Buffer, void>;
  /** The file is read one piece at a time. A piece has whole lines, so no token spans two. */
  private source = '';
  private offset = 0;
  private line = 1;
  private lineStart = 0;
  private lastTokenLine = 0;

  /** A buffer must hold valid UTF-8. */
  constructor(
    text: string | Buffer,
    private readonly errors: Problems,
  ) {
    this.pieces = typeof text === 'string' ? [text].values() : piecesOf(text);
  }

  peek(distance = 0): Token | undefined {
    while (this.ahead.length <= distance) {
      const token = this.scan();
      if (!token) return undefined;
      this.ahead.push(token);
    }
    return this.ahead[distance];
  }

  take(): Token | undefined {
    return this.ahead.shift() ?? this.scan();
  }

  private scan(): Token | undefined {
    this.skipBlanksAndComments();
    const { source, offset: start } = this;
    if (start >= source.length) return undefined;
    let end = start;
    for (let code; (code = source.charCodeAt(end)) > APOSTROPHE && code < DELETE;) end++;
    const plain = end === source.length || isBlank(source.charCodeAt(end));
    this.offset = plain ? end : this.endOfOddToken(end);
    const written = source.slice(start, this.offset);

    const { line } = this;
    const column = start - this.lineStart + 1;
    const startsLine = line > this.lastTokenLine;
    this.lastTokenLine = line;
    if (plain && written.length <= MAX_TOKEN_LENGTH) {
      return { text: written, quoted: false, line, column, startsLine, broken: false };
    }
    const fault = faultIn(written);
    if (fault) this.errors.add({ line, column }, fault);
    const text = fault ? written.slice(0, MAX_TOKEN_LENGTH) : unquoted(written);
    return { text, quoted: written.startsWith('"'), line, column, startsLine, broken: !!fault };
  }

  /** A quote never reaches past its line, so one that is left open spoils no other. */
  private endOfOddToken(from: number): number {
    const phrase = FALSELY_QUOTED.exec(this.source.slice(from, from + MAX_TOKEN_LENGTH));
    if (phrase && from === this.offset) return from + phrase[0].length;
    let inQuotes = false;
    let end = from;
    for (; end < this.source.length; end++) {
      const code = this.source.charCodeAt(end);
      if (inQuotes ? isLineEnd(code) : isBlank(code)) break;
      if (code !== QUOTE) continue;
      inQuotes = !inQuotes;
      if (!inQuotes && /^(#|\/[/*])/.test(this.source.slice(end + 1, end + 3))) return end + 1;
    }
    return end;
  }

  private skipBlanksAndComments(): void {
    while (this.offset < this.source.length || this.nextPiece()) {
      const { source } = this;
      const code = source.charCodeAt(this.offset);
      const next = code === SLASH ? source.charCodeAt(this.offset + 1) : 0;
      if (isBlank(code)) this.advance();
      else if (code === HASH || next === SLASH) this.skipLine();
      else if (next === STAR) this.skipBlockComment();
      else return;
    }
  }

  private skipLine(): void {
    while (this.offset < this.source.length && !isLineEnd(this.source.charCodeAt(this.offset))) {
      this.offset++;
    }
  }

  private skipBlockComment(): void {
    const place = { line: this.line, column: this.offset - this.lineStart + 1 };
    this.offset += 2;
    do {
      const close = this.source.indexOf('*/', this.offset);
      const end = close < 0 ? this.source.length : close + 2;
      while (this.offset < end) this.advance();
      if (close >= 0) return;
    } while (this.nextPiece());
    this.errors.add(place, 'this comment is never closed; expected */');
  }

  private nextPiece(): boolean {
    const { value } = this.pieces.next();
    if (!value) return false;
    this.source = value.toString();
    this.offset = this.lineStart = 0;
    return true;
  }

  private advance(): void {
    const code = this.source.charCodeAt(this.offset++);
    if (isLineEnd(code) && !(code === CR && this.source.charCodeAt(this.offset) === LF)) {
      this.line++;
      this.lineStart = this.offset;
    }
  }
}

function faultIn(written: string): string | undefined {
  if (written.length > MAX_TOKEN_LENGTH) {
    return `this word is longer than the limit of ${MAX_TOKEN_LENGTH} characters`;
  }
  const invisible = INVISIBLE.exec(written)?.[0].codePointAt(0);
  if (invisible !== undefined) {
    const code = invisible.toString(16).toUpperCase().padStart(4, '0');
    return `this word holds the invisible or damaged character U+${code}; type it again`;
  }
  if (QUOTED.test(written)) return undefined;
  if (FALSE_QUOTE.test(written))
    return 'curly and single quotes do not quote; expected a straight "';
  const quotes = written.split('"').length - 1;
  if (quotes === 0) return undefined;
  return quotes % 2 === 1
    ? 'this quote is never closed; expected a second " on the same line'
    : 'a quote in the middle of a word; put quotes around the whole of it';
}

function unquoted(written: string): string {
  const [, key = '', inner] = QUOTED.exec(written) ?? [];
  if (inner === undefined) return written;
  return key + inner.replaceAll('""', '"').replace(NO_BREAK_SPACES, ' ');
}

/** The result is quoted where needed, so that it is read back as one token. */
export function asToken(text: string): string {
  const bare = /^(?!#|\/[/*])[^\s"=]+$/.test(text) && !FALSE_QUOTE.test(text);
  return bare ? text : `"${text.replaceAll('"', '""')}"`;
}

/** A large file is handled in pieces of whole lines, so that it does not hold up other work. */
export function* piecesOf(bytes: Buffer): Generator<Buffer> {
  for (let start = 0, end; start < bytes.length; start = end) {
    end = bytes.indexOf(LF, start + PIECE_BYTES) + 1 || bytes.length;
    yield bytes.subarray(start, end);
  }
}
