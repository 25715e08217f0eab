const NS_A_MS = 1e6;

/** All threads of a process read the same time here, which is not so with `performance.now`. */
export function processMs(): number {
  return Number(process.hrtime.bigint()) / NS_A_MS;
}

/** The heartbeats' thread and the main thread share this memory, so no message need be read for it. */
export type RenewalTime = BigInt64Array;

export function newRenewalTime(): RenewalTime {
  return new BigInt64Array(new SharedArrayBuffer(BigInt64Array.BYTES_PER_ELEMENT));
}

export function noteRenewal(time: RenewalTime, sentAtMs: number): void {
  Atomics.store(time, 0, BigInt(Math.floor(sentAtMs)));
}

export function renewalAgeMs(time: RenewalTime): number {
  const sentAtMs = Number(Atomics.load(time, 0));
  return sentAtMs === 0 ? Infinity : processMs() - sentAtMs;
}
