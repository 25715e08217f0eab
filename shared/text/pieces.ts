import { KIB } from '../bytes.js';

const PIECE_BYTES = 32 * KIB;
const LF = 0x0a;

/** UTF-8 in pieces of whole lines. Any work on a large file as a whole would hold up all other. */
export function* piecesOf(bytes: Buffer): Generator<Buffer> {
  for (let start = 0, end; start < bytes.length; start = end) {
    end = bytes.indexOf(LF, start + PIECE_BYTES) + 1 || bytes.length;
    yield bytes.subarray(start, end);
  }
}
