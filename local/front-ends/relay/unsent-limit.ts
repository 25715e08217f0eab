import type { Server } from 'node:net';
import { KIB } from '../../../shared/bytes.js';
import { Failure } from '../../../shared/failure.js';
import { loadKoffi } from '../../../shared/koffi.js';
import { descriptorOf } from '../../../shared/net/listen.js';

const MAX_UNSENT_BYTES = 32 * KIB;

// These are Linux's numbers.
const IPPROTO_TCP = 6;
const TCP_NOTSENT_LOWAT = 25;

/**
 * This keeps the kernel from queueing more than a little for each client of a listening server.
 * Bytes are charged when they are written, and by default the kernel takes megabytes that it cannot
 * send yet. Bytes in flight are not limited, so a fast, distant client loses no speed. Accepted
 * connections inherit the option. Node cannot set it, so the C library is called through koffi.
 */
export function limitUnsentBytes(server: Server): void {
  if (process.platform !== 'linux') throw new Failure('Weir can prevent that only on Linux');
  const setsockopt = loadKoffi()
    .load(null)
    .func('int setsockopt(int, int, int, const void *, uint32_t)');
  const fd = descriptorOf(server);
  const value = Int32Array.of(MAX_UNSENT_BYTES);
  if (setsockopt(fd, IPPROTO_TCP, TCP_NOTSENT_LOWAT, value, value.byteLength) !== 0) {
    throw new Failure('the kernel refused the option TCP_NOTSENT_LOWAT');
  }
}
