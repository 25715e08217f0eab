// Every tunnel reads into one buffer, and copies out only what can't move on at once.
import { KIB, MIB } from '../../../shared/bytes.js';

const SMALL_BYTES = 16 * KIB;
const MODEST_BYTES = 64 * KIB;
const LARGE_BYTES = 256 * KIB;
const LARGEST_BYTES = MIB;
/** When stalled tunnels hold this much between them, all tunnels fall back to small reads. */
const MAX_BACKLOG_BYTES = 32 * MIB;
/** A read's size is chosen in advance, so each of these readers can take the backlog past its bound. */
const MAX_LARGEST_READERS = 32;
const MAX_POOLED_PER_SIZE = 8;

const largestRead = Buffer.allocUnsafeSlow(LARGEST_BYTES);
const largeRead = largestRead.subarray(0, LARGE_BYTES);
const modestRead = largestRead.subarray(0, MODEST_BYTES);
export const smallRead: Buffer = largestRead.subarray(0, SMALL_BYTES);

let backlogBytes = 0;
let largestReaders = 0;
/** Buffers are reused, because a fast tunnel makes thousands of copies a second. */
const pool = new Map<number, Buffer[]>([
  [LARGE_BYTES, []],
  [LARGEST_BYTES, []],
]);

/** Gives the bytes of the last read, which are valid until the next read of any tunnel. */
export function lastRead(length: number): Buffer {
  return largestRead.subarray(0, length);
}

/**
 * Chooses the buffer for a tunnel's next read, by how much its `last` read brought and passed on at
 * once. A tunnel that ends must call this with no bytes, to give up its large buffer.
 * What a slow sink has not taken is already charged, and is lost if it hangs up, so its reads are modest.
 */
export function readAfter(
  last: Buffer,
  readBytes: number,
  sentBytes: number,
  sinkIsSlow = false,
): Buffer {
  if (last === largestRead) largestReaders--;
  if (readBytes < SMALL_BYTES || backlogBytes >= MAX_BACKLOG_BYTES) return smallRead;
  if (sinkIsSlow) return modestRead;
  if (sentBytes < LARGE_BYTES || largestReaders === MAX_LARGEST_READERS) return largeRead;
  largestReaders++;
  return largestRead;
}

export function addToBacklog(bytes: number): void {
  backlogBytes += bytes;
}

/** Gives a buffer of at least this size, or undefined where a plain copy is cheaper. */
export function borrowBuffer(bytes: number): Buffer | undefined {
  if (bytes <= SMALL_BYTES || backlogBytes >= MAX_BACKLOG_BYTES) return undefined;
  const size = bytes <= LARGE_BYTES ? LARGE_BYTES : LARGEST_BYTES;
  return pool.get(size)!.pop() ?? Buffer.allocUnsafeSlow(size);
}

export function returnBuffer(buffer: Buffer): void {
  const free = pool.get(buffer.length)!;
  if (free.length < MAX_POOLED_PER_SIZE) free.push(buffer);
}
