import { accessSync, closeSync, constants, fstatSync, openSync, readSync, statSync } from 'node:fs';
import { createGunzip } from 'node:zlib';
import { formatBytes, KIB } from '../../shared/bytes.js';
import { Failure, messageOf } from '../../shared/failure.js';
import { printable } from '../output.js';
import { ProgressLine } from '../progress.js';
import type { Reader, Unreadable } from './traffic.js';

export const STANDARD_INPUT = '-';

const CHUNK_BYTES = 256 * KIB;
const FIRST_BYTES = 16;
const GZIP = '1f8b';
const OTHER_PACKERS = {
  zstd: '28b52ffd',
  xz: 'fd377a585a00',
  bzip2: '425a68',
  lz4: '04224d18',
  zip: '504b0304',
};

type Chunks = AsyncIterable<Buffer>;

/** It is given the first 16 bytes or more of an unpacked input, or all of a shorter one. */
export type ChooseReader = (firstBytes: Buffer) => Reader | Promise<Reader>;

/** Each input is a file or `-`, gzipped or not. They are read one after another, with progress. */
export async function readInputs(
  inputs: readonly string[],
  chooseReader: ChooseReader,
  unreadable: Unreadable,
): Promise<void> {
  const totalBytes = checkInputs(inputs);
  const progress = new ProgressLine();
  let readBytes = 0;
  async function* chunksOf(input: string, name: string): Chunks {
    const stream = input === STANDARD_INPUT ? (process.stdin as Chunks) : chunksOfFile(input);
    try {
      for await (const chunk of stream) {
        readBytes += chunk.length;
        if (totalBytes > 0) progress.show('reading', Math.min(readBytes / totalBytes, 1));
        else progress.show(`reading: ${formatBytes(readBytes)}`);
        yield chunk;
      }
    } catch (error) {
      throw new Failure(`cannot read ${printable(name)}: ${messageOf(error)}`);
    }
  }
  try {
    for (const input of inputs) {
      unreadable.input = input === STANDARD_INPUT ? 'standard input' : input;
      await readOne(chunksOf(input, unreadable.input), chooseReader, unreadable);
    }
  } finally {
    unreadable.input = '';
    progress.clear();
  }
}

/** Nothing else runs meanwhile, so a read on another thread would only add a wait to each chunk. */
function* chunksOfFile(path: string): Generator<Buffer> {
  const chunk = Buffer.allocUnsafe(CHUNK_BYTES);
  const file = openSync(path, 'r');
  try {
    for (;;) {
      const length = readSync(file, chunk);
      if (length === 0) return;
      yield chunk.subarray(0, length);
    }
  } finally {
    closeSync(file);
  }
}

/** A wrong name is found before any long work. The result is the total size, or NaN with a pipe. */
function checkInputs(inputs: readonly string[]): number {
  const seen = new Set<string>();
  let totalBytes = 0;
  for (const input of inputs) {
    try {
      if (input !== STANDARD_INPUT) accessSync(input, constants.R_OK);
      const stats = input === STANDARD_INPUT ? fstatSync(0) : statSync(input);
      if (stats.isDirectory()) throw new Error('it is a directory');
      const identity = stats.ino === 0 ? input : `${stats.dev} ${stats.ino}`;
      if (seen.has(identity)) throw new Error('it is named twice, and would count twice');
      seen.add(identity);
      totalBytes += stats.isFile() ? stats.size : NaN;
    } catch (error) {
      throw new Failure(printable(`cannot read ${input}: ${messageOf(error)}`));
    }
  }
  return totalBytes;
}

async function readOne(raw: Chunks, choose: ChooseReader, unreadable: Unreadable): Promise<void> {
  let [first, chunks] = await peek(raw);
  if (startsWith(first, GZIP)) [first, chunks] = await peek(gunzip(chunks, unreadable));
  if (first.length === 0) return unreadable.warn('it is empty');
  for (const [packer, magic] of Object.entries(OTHER_PACKERS)) {
    if (!startsWith(first, magic)) continue;
    throw new Failure(
      `${printable(unreadable.input)} is packed with ${packer}; unpack it, or pipe it to standard input`,
    );
  }
  const reader = await choose(first);
  for await (const chunk of chunks) reader.write(chunk);
  reader.end();
}

function startsWith(bytes: Buffer, hex: string): boolean {
  return bytes.toString('hex', 0, hex.length / 2) === hex;
}

/** The chunks of the result begin with its first bytes again. */
async function peek(chunks: Chunks): Promise<[first: Buffer, all: Chunks]> {
  const iterator = chunks[Symbol.asyncIterator]();
  let first = Buffer.alloc(0);
  while (first.length < FIRST_BYTES) {
    const next = await iterator.next();
    if (next.done) break;
    first = Buffer.concat([first, next.value]);
  }
  async function* all(): Chunks {
    yield first;
    yield* { [Symbol.asyncIterator]: () => iterator };
  }
  return [first, all()];
}

/** A stream that fails drops what it has buffered, so each piece is taken as soon as it is made. */
async function* gunzip(packed: Chunks, unreadable: Unreadable): Chunks {
  const stream = createGunzip({ chunkSize: 64 * KIB });
  const ready: Buffer[] = [];
  let fault: Error | undefined;
  let packedBytes = 0;
  let wake = (): void => {};
  stream.on('data', (chunk: Buffer) => ready.push(chunk));
  stream.on('error', (error) => (fault = error));
  stream.on('close', () => wake());
  for await (const chunk of packed) {
    packedBytes += chunk.length;
    // Deflate can pack a thousand to one, so small pieces keep `ready` small.
    for (let at = 0; at < chunk.length && !stream.destroyed; at += 16 * KIB) {
      await new Promise<void>((resolve) => {
        wake = resolve;
        stream.write(chunk.subarray(at, at + 16 * KIB), () => resolve());
      });
      yield* ready.splice(0);
    }
    if (stream.destroyed) break;
  }
  if (!stream.closed) {
    await new Promise<void>((resolve) => {
      wake = resolve;
      stream.end();
    });
  }
  yield* ready;
  // Node stops without an error at a zero byte after the data.
  if (stream.bytesWritten < packedBytes) fault ??= new Error('other bytes follow it');
  if (!fault) return;
  const isCut = fault.message === 'unexpected end of file';
  unreadable.warn(
    `${isCut ? 'the gzip data ends midway' : `the gzip data is damaged (${fault.message})`}; what came before is counted`,
  );
}
