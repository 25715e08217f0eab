// Transfers at a steady speed, which end only when someone ends them. Benchmarks use this file too.
import type { RequestListener } from 'node:http';
import { KIB } from '../../shared/bytes.js';

const STEP_MS = 20;
/** A stream that nobody cuts still stops by itself. */
const LONGEST_MS = 120_000;

/** Calls `write` with as many bytes as are due, until the result is called. */
export function atRate(bytesPerSecond: number, write: (bytes: Buffer) => void) {
  const piece = Buffer.alloc(Math.ceil((bytesPerSecond * STEP_MS) / 1000));
  const startMs = performance.now();
  let steps = 0;
  const timer = setInterval(() => {
    const elapsedMs = performance.now() - startMs;
    if (elapsedMs > LONGEST_MS) clearInterval(timer);
    for (; steps < Math.floor(elapsedMs / STEP_MS); steps++) write(piece);
  }, STEP_MS);
  return () => clearInterval(timer);
}

/**
 * `/stream/N` sends N KiB a second, and `/stream/N/SIZE` ends after SIZE bytes. `/bytes/N` sends N
 * bytes at once. Any other path takes an upload.
 */
export const streamSite: RequestListener = (request, response) => {
  const [, kind, number, size] = /^\/(stream|bytes)\/(\d+)\/?(\d*)/.exec(request.url!) ?? [];
  request.resume();
  if (kind === 'bytes') return void response.end(Buffer.alloc(Number(number)));
  if (!kind) return void request.on('end', () => response.end());
  let left = Number(size) || 2 ** 40;
  // With a length, no proxy adds the framing of chunks to its figure.
  response.writeHead(200, { 'Content-Length': left, 'X-Accel-Buffering': 'no' }).flushHeaders();
  const stop = atRate(Number(number) * KIB, (bytes) => {
    if (left > 0) response.write(bytes.subarray(0, left));
    if ((left -= bytes.length) <= 0) response.end();
  });
  response.on('close', stop);
};
