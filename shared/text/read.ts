import { isUtf8 } from 'node:buffer';
import { closeSync, fstatSync, openSync, readSync } from 'node:fs';
import { open } from 'node:fs/promises';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { KIB, formatBytes, MIB } from '../bytes.js';
import { codeOf, Failure, messageOf } from '../failure.js';
import { SourceErrors } from './problems.js';
import { piecesOf } from './tokenizer.js';

export const MAX_TEXT_FILE_BYTES = 64 * MIB;

const BYTE_ORDER_MARK = Buffer.from('\ufeff');
const SNIFFED_BYTES = 256;

const CAUSES: Record<string, string> = {
  ENOENT: 'there is no such file',
  ENOTDIR: 'there is no such file',
  EACCES: 'permission denied',
  EISDIR: 'it is a folder',
};

// Both readers count as they go, since a pipe or a device tells no size beforehand.

export function readTextFile(path: string): string {
  return decodeText(readBytes(path), path);
}

/** A failed export or a full disk leaves an empty file, which must not remove the entries in use. */
export function rereadList(path: string, inUse: number, entries: string): string {
  const text = readTextFile(path);
  if (inUse === 0 || text.trim() !== '') return text;
  throw new Failure(
    `${path}:1:1: the file is empty, perhaps after a failed write; to remove all ${entries}, leave a # comment in it`,
  );
}

export function readBytes(path: string): Buffer {
  let content: ReadBuffer;
  try {
    const descriptor = openSync(path, 'r');
    try {
      content = new ReadBuffer(fstatSync(descriptor).size);
      while (content.grewBy(readSync(descriptor, content.room)));
    } finally {
      closeSync(descriptor);
    }
  } catch (error) {
    throw unreadable(path, error);
  }
  return content.whole;
}

/** A file that is saved as UTF-8 is neither copied nor decoded on this thread. */
export async function readAsUtf8(path: string): Promise<Buffer> {
  let content: ReadBuffer;
  try {
    const file = await open(path, 'r');
    try {
      content = new ReadBuffer((await file.stat()).size);
      while (content.grewBy((await file.read(content.room)).bytesRead));
    } finally {
      await file.close();
    }
  } catch (error) {
    throw unreadable(path, error);
  }
  const bytes = content.whole;
  for (const piece of piecesOf(bytes)) {
    if (!isUtf8(piece) || piece.includes(0)) return Buffer.from(decodeText(bytes, path));
    await nextTurn();
  }
  const marked = BYTE_ORDER_MARK.equals(bytes.subarray(0, BYTE_ORDER_MARK.length));
  return marked ? bytes.subarray(BYTE_ORDER_MARK.length) : bytes;
}

class ReadBuffer {
  private buffer: Buffer;
  private bytes = 0;

  constructor(expectedBytes: number) {
    this.buffer = Buffer.allocUnsafeSlow(Math.min(expectedBytes, MAX_TEXT_FILE_BYTES) + KIB);
  }

  get whole(): Buffer {
    return this.buffer.subarray(0, this.bytes);
  }

  get room(): Buffer {
    return this.buffer.subarray(this.bytes);
  }

  /** The result is false at the end of the file. */
  grewBy(bytes: number): boolean {
    this.bytes += bytes;
    if (this.bytes > MAX_TEXT_FILE_BYTES) {
      throw new Failure(`it is larger than the limit of ${formatBytes(MAX_TEXT_FILE_BYTES)}`);
    }
    if (this.bytes === this.buffer.length) {
      const length = Math.min(2 * this.bytes, MAX_TEXT_FILE_BYTES + 1);
      this.buffer = Buffer.concat([this.buffer], length);
    }
    return bytes > 0;
  }
}

export function unreadable(path: string, error: unknown): Failure {
  return new Failure(`cannot read ${path}: ${CAUSES[codeOf(error) ?? ''] ?? messageOf(error)}`);
}

/** The bytes may be UTF-8 or UTF-16. A byte-order mark is dropped, and line ends are kept. */
export function decodeText(bytes: Uint8Array, file: string): string {
  const buffer = Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length);
  const encoding = encodingOf(buffer);
  const text = new TextDecoder(encoding).decode(buffer);
  const zeroAt = text.indexOf('\0');
  if (zeroAt >= 0) {
    throw notText(file, text, zeroAt, 'a zero byte: this is binary data, UTF-32 or a damaged file');
  }
  const replacedAt = text.indexOf('\ufffd');
  if (replacedAt >= 0 && !(encoding === 'utf-8' && isUtf8(buffer))) {
    const cause = encoding === 'utf-8' ? 'UTF-8, perhaps from an older code page' : 'UTF-16';
    throw notText(file, text, replacedAt, `bytes that are not valid ${cause}`);
  }
  return text;
}

/** Each chunk is decoded as it comes. Bytes that are not valid become U+FFFD. */
export async function* decodeStream(chunks: AsyncIterable<Buffer>): AsyncGenerator<string> {
  let decoder: InstanceType<typeof TextDecoder> | undefined;
  for await (const chunk of chunks) {
    decoder ??= new TextDecoder(encodingOf(chunk));
    yield decoder.decode(chunk, { stream: true });
  }
  if (decoder) yield decoder.decode();
}

/** Without a mark, UTF-16 shows by the zero half of its ASCII characters. */
export function encodingOf(bytes: Buffer): string {
  if (bytes[0] === 0xff && bytes[1] === 0xfe) return 'utf-16le';
  if (bytes[0] === 0xfe && bytes[1] === 0xff) return 'utf-16be';
  const head = bytes.subarray(0, SNIFFED_BYTES);
  const oftenZero = (parity: number): boolean =>
    head.filter((byte, i) => byte === 0 && i % 2 === parity).length > head.length / 4;
  if (oftenZero(0) === oftenZero(1)) return 'utf-8';
  return oftenZero(1) ? 'utf-16le' : 'utf-16be';
}

function notText(file: string, text: string, offset: number, cause: string): SourceErrors {
  const lines = text.slice(0, offset).split(/\r\n?|\n/);
  const place = `${file}:${lines.length}:${lines.at(-1)!.length + 1}`;
  return new SourceErrors([`${place}: ${cause}; save the file as UTF-8`]);
}
