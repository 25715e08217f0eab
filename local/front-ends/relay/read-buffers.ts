// Every tunnel reads into one buffer, and copies out only what can't move on at once.
import { KIB, MIB } from '../../../shared/bytes.js';

const SMALL_BYTES = 16 * KIB;
const LARGE_BYTES = 256 * KIB;
const LARGEST_BYTES = MIB;
/** When stalled tunnels hold this much between them, all tunnels fall back to small reads. */
const MAX_BACKLOG_BYTES = 32 * MIB;
/** The size of a read is chosen before it, so this many could all stall with one past that bound. */
const MAX_LARGEST_READERS = 32;
const MAX_SPARES_A_SIZE = 8;

const largestRead = Buffer.allocUnsafeSlow(LARGEST_BYTES);
const largeRead = largestRead.subarray(0, LARGE_BYTES);
export const smallRead: Buffer = largestRead.subarray(0, SMALL_BYTES);

let backlogBytes = 0;
let largestReaders = 0;
/** Room for the copies. A fast tunnel makes thousands a second, and fresh memory is slow. */
const spares = new Map<number, Buffer[]>([
  [LARGE_BYTES, []],
  [LARGEST_BYTES, []],
]);

/** What the last read brought. It is good until the next read of any tunnel. */
export function lastRead(length: number): Buffer {
  return largestRead.subarray(0, length);
}

/**
 * The buffer for a tunnel's next read, in place of `last`, by how much that one brought and passed
 * on at once. A tunnel that ends owes a call with no bytes.
 */
export function readAfter(last: Buffer, readBytes: number, sentBytes: number): Buffer {
  if (last === largestRead) largestReaders--;
  if (readBytes < SMALL_BYTES || backlogBytes >= MAX_BACKLOG_BYTES) return smallRead;
  if (sentBytes < LARGE_BYTES || largestReaders === MAX_LARGEST_READERS) return largeRead;
  largestReaders++;
  return largestRead;
}

export function addToBacklog(bytes: number): void {
  backlogBytes += bytes;
}

/** Room for so many bytes, or undefined where a plain copy does better. */
export function borrowSpare(bytes: number): Buffer | undefined {
  if (bytes <= SMALL_BYTES || backlogBytes >= MAX_BACKLOG_BYTES) return undefined;
  const size = bytes <= LARGE_BYTES ? LARGE_BYTES : LARGEST_BYTES;
  return spares.get(size)!.pop() ?? Buffer.allocUnsafeSlow(size);
}

export function returnSpare(spare: Buffer): void {
  const free = spares.get(spare.length)!;
  if (free.length < MAX_SPARES_A_SIZE) free.push(spare);
}
