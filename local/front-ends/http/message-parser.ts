import { KIB, MIB } from '../../../shared/bytes.js';
import { NO_BYTES } from './send.js';

// The proxies parse HTTP themselves. Node's parser refuses much that nginx passes on, such as other
// methods, and its two streams for each request are too slow (`npm run bench -- proxy-fast-paths`).
// A message whose length could be read in two ways is always an error.

/** This limits a chunk's size line, and each trailer. */
const MAX_LINE_BYTES = 8 * KIB;
/** What is read and dropped is neither charged nor slowed, so one message may have only this much. */
export const MAX_DROPPED_BYTES = MIB;
/** A chunk's size line counts as dropped only as far as it is longer than this and the chunk. */
const USUAL_SIZE_LINE_BYTES = 16;
/** A head is searched in pieces of this size, so that little of the body is turned into text. */
const HEAD_PIECE_BYTES = KIB;

const END_OF_HEAD = /\n\r?\n/g;
const CHUNK_SIZE = /^0*([\da-f]{1,12})[ \t]*(?:;[^\r]*)?$/i;
const SLOPPY_CHUNK_SIZE = /^0*([\da-f]{1,12})(?:[ \t;][^\r]*)?$/i;
const LF = 0x0a;
const CR = 0x0d;

/** A body has a length, comes in chunks, or with Infinity lasts until the connection closes. */
export type Framing = number | 'chunked';

export type Fault = 'not-http' | 'head-too-long' | 'bad-chunks' | 'too-much-dropped';

/** Requests and responses are read differently in these points. */
export interface Syntax {
  readonly maxHeadBytes: number;
  /** This matches the start of a head whose first line is valid. */
  readonly firstLine: RegExp;
  /** The lines of chunk framing may end without a CR, and have a remark after the size. */
  readonly sloppyChunks: boolean;
  error(fault: Fault): Error;
}

type State = 'head' | 'body' | 'chunk-size' | 'chunk' | 'chunk-end' | 'trailer' | 'done';

/**
 * This reads one HTTP/1.x message that arrives in any pieces. Chunk framing and trailers are
 * dropped.
 */
export abstract class MessageParser {
  /** These bytes followed the message in the last read. They are part of that read's buffer. */
  surplus = NO_BYTES;
  private state: State = 'head';
  /** This holds an unfinished head, or the unfinished line of chunk framing. */
  private text = '';
  /** These are the last two characters of an unfinished head, where its end may have begun. */
  private tail = '';
  private firstLineChecked = false;
  private leftBytes = 0;
  private droppedBytes = 0;

  constructor(private readonly syntax: Syntax) {}

  get done(): boolean {
    return this.state === 'done';
  }

  /**
   * This gives the body bytes among `bytes`, which it may overwrite. It throws if the message is
   * bad.
   */
  read(bytes: Buffer): Buffer {
    let at = 0;
    while (this.state === 'head' && at < bytes.length) at = this.readHead(bytes, at);
    const start = at;
    let end = at;
    while (at < bytes.length && this.state !== 'done') {
      if (this.state !== 'body' && this.state !== 'chunk') {
        at = this.readLine(bytes, at);
        continue;
      }
      const length = Math.min(this.leftBytes, bytes.length - at);
      if (end < at) bytes.copyWithin(end, at, at + length);
      end += length;
      at += length;
      this.leftBytes -= length;
      if (this.leftBytes === 0) this.state = this.state === 'body' ? 'done' : 'chunk-end';
    }
    if (at < bytes.length) this.surplus = bytes.subarray(at);
    if (start === end) return NO_BYTES;
    return end - start === bytes.length ? bytes : bytes.subarray(start, end);
  }

  /**
   * This notes that the peer has closed in good order, which ends a body that has no other framing.
   */
  end(): void {
    if (this.leftBytes === Infinity) this.state = 'done';
  }

  /**
   * This reads a whole head, with its empty last line. It gives undefined if another head is to
   * follow.
   */
  protected abstract takeHead(text: string): Framing | undefined;

  /** This gives the offset up to which it has read. */
  private readHead(bytes: Buffer, at: number): number {
    const { syntax, tail } = this;
    if (!this.text) {
      const first = bytes[at]!;
      if (first === CR || first === LF) {
        this.countDropped(1);
        return at + 1;
      }
      // Another protocol may never send an empty line, so it is recognised as early as possible.
      if (first < 0x41 || first > 0x5a) throw syntax.error('not-http');
    }
    let piece = bytes.toString('latin1', at, at + HEAD_PIECE_BYTES);
    END_OF_HEAD.lastIndex = 0;
    const ends = END_OF_HEAD.test(tail + piece);
    if (ends) piece = piece.slice(0, END_OF_HEAD.lastIndex - tail.length);
    const text = this.text + piece;
    if (text.length > syntax.maxHeadBytes) throw syntax.error('head-too-long');
    this.text = ends ? '' : text;
    this.tail = ends ? '' : (tail + piece).slice(-2);
    if (ends) this.endHead(text);
    else if (!this.firstLineChecked && piece.includes('\n')) {
      this.firstLineChecked = true;
      if (!syntax.firstLine.test(text)) throw syntax.error('not-http');
    }
    return at + piece.length;
  }

  private endHead(text: string): void {
    const framing = this.takeHead(text);
    if (framing === undefined) return this.countDropped(text.length);
    this.leftBytes = framing === 'chunked' ? 0 : framing;
    this.state = framing === 'chunked' ? 'chunk-size' : framing === 0 ? 'done' : 'body';
  }

  /** This gives the offset up to which it has read. */
  private readLine(bytes: Buffer, at: number): number {
    const lineEnd = bytes.indexOf(LF, at);
    const text = this.text + bytes.toString('latin1', at, lineEnd < 0 ? bytes.length : lineEnd);
    if (text.length > MAX_LINE_BYTES) throw this.syntax.error('bad-chunks');
    this.text = lineEnd < 0 ? text : '';
    if (lineEnd < 0) return bytes.length;
    const hasCr = text.endsWith('\r');
    const valid =
      (hasCr || this.syntax.sloppyChunks) && this.takeLine(hasCr ? text.slice(0, -1) : text);
    if (!valid) throw this.syntax.error('bad-chunks');
    return lineEnd + 1;
  }

  /** This gives false if the line cannot stand at this place in a chunked body. */
  private takeLine(line: string): boolean {
    if (this.state === 'chunk-size') {
      const pattern = this.syntax.sloppyChunks ? SLOPPY_CHUNK_SIZE : CHUNK_SIZE;
      this.leftBytes = parseInt(pattern.exec(line)?.[1] ?? '', 16);
      this.state = this.leftBytes > 0 ? 'chunk' : 'trailer';
      const excessBytes = line.length - USUAL_SIZE_LINE_BYTES - this.leftBytes;
      if (excessBytes > 0) this.countDropped(excessBytes);
      return !Number.isNaN(this.leftBytes);
    }
    if (line !== '') {
      this.countDropped(line.length);
      return this.state === 'trailer' && !line.includes('\r');
    }
    this.state = this.state === 'trailer' ? 'done' : 'chunk-size';
    return true;
  }

  private countDropped(bytes: number): void {
    this.droppedBytes += bytes;
    if (this.droppedBytes > MAX_DROPPED_BYTES) throw this.syntax.error('too-much-dropped');
  }
}
