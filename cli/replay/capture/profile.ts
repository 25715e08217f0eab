// A profile describes traffic. Nothing in it is ever a ground for a refusal.
import { getOrAdd, sum } from '../../../shared/collections.js';
import type { Flow, FlowObserver } from './flow.js';
import type { Packet } from './packet.js';

/** `unknown` is for payload that the capture has cut off. */
export const CLASSES = ['http', 'tls', 'quic', 'dns', 'ssh', 'plain', 'random', 'unknown'] as const;
export type PayloadClass = (typeof CLASSES)[number];

/** Each bin holds what is below its bound and in no earlier bin. */
export const SIZE_BOUNDS = [64, 256, 1024, 1501, Infinity];
export const INTERVAL_BOUNDS_MS = [1, 10, 100, 1000, 10_000, Infinity];

/** Past this many rows, the windows become twice as long. */
const MAX_ROWS = 50_000;
const SAMPLE_BYTES = 1024;
/** Fewer bytes say nothing of entropy. */
const LEAST_SAMPLE_BYTES = 16;
/** Payload looks random when its entropy is at least this share of that of random bytes. */
const RANDOM_SHARE = 0.93;

/** A row's sums lie in one array, at these places. */
const AT = { down: 0, up: 1, entropy: 2, sampled: 3, intervalMs: 4, classes: 5 };
const SIZES_AT = AT.classes + CLASSES.length;
const INTERVALS_AT = SIZES_AT + SIZE_BOUNDS.length;
const SUMS = INTERVALS_AT + INTERVAL_BOUNDS_MS.length;

export interface ProfileRow {
  readonly uid: string;
  readonly startMs: number;
  readonly down: number;
  readonly up: number;
  /** These are bytes, and add up to `down` and `up` together. */
  readonly classes: Record<PayloadClass, number>;
  /** Only packets with new payload count. */
  readonly packets: number;
  readonly sizes: number[];
  readonly intervals: number[];
  readonly meanIntervalMs: number | null;
  /** This is the mean over the bytes, in bits a byte, from 0 to 8. */
  readonly entropy: number | null;
}

interface User {
  lastMs: number;
  windows: Map<number, number[]>;
}

export class Profile implements FlowObserver {
  private readonly users = new Map<string, User>();
  private readonly counts = new Uint16Array(256);
  private rowCount = 0;

  constructor(public windowMs: number) {}

  payload(flow: Flow, packet: Packet, isUp: boolean, bytes: number): void {
    const user = getOrAdd(this.users, flow.uid, () => ({ lastMs: NaN, windows: new Map() }));
    const sums = this.sumsAt(user, packet.atMs);
    const sample = Math.min(packet.captured, SAMPLE_BYTES);
    const entropy = this.entropyOf(packet.bytes, packet.start, sample);
    const kind = flow.protocol ?? this.otherClassOf(packet, sample, entropy);
    sums[isUp ? AT.up : AT.down]! += bytes;
    sums[AT.classes + CLASSES.indexOf(kind)]! += bytes;
    sums[SIZES_AT + SIZE_BOUNDS.findIndex((bound) => packet.length < bound)]!++;
    if (sample >= LEAST_SAMPLE_BYTES) {
      sums[AT.entropy]! += entropy * bytes;
      sums[AT.sampled]! += bytes;
    }
    const intervalMs = packet.atMs - user.lastMs;
    if (intervalMs >= 0) {
      sums[AT.intervalMs]! += intervalMs;
      sums[INTERVALS_AT + INTERVAL_BOUNDS_MS.findIndex((bound) => intervalMs < bound)]!++;
    }
    user.lastMs = packet.atMs;
    // Each user needs one row, however long the windows are.
    while (this.rowCount > MAX_ROWS + this.users.size) this.doubleWindows();
  }

  /** The rows are in order of UID, and then of time. */
  *rows(): Generator<ProfileRow> {
    for (const uid of [...this.users.keys()].sort()) {
      const windows = [...this.users.get(uid)!.windows].sort(([a], [b]) => a - b);
      for (const [window, sums] of windows) yield rowOf(uid, window * this.windowMs, sums);
    }
  }

  private sumsAt({ windows }: User, atMs: number): number[] {
    return getOrAdd(windows, Math.floor(atMs / this.windowMs), () => {
      this.rowCount++;
      return new Array<number>(SUMS).fill(0);
    });
  }

  private doubleWindows(): void {
    const shortMs = this.windowMs;
    this.windowMs *= 2;
    this.rowCount = 0;
    for (const user of this.users.values()) {
      const short = user.windows;
      user.windows = new Map();
      for (const [window, sums] of short) {
        const merged = this.sumsAt(user, window * shortMs);
        sums.forEach((value, i) => (merged[i]! += value));
      }
    }
  }

  private entropyOf(bytes: Buffer, start: number, length: number): number {
    const counts = this.counts.fill(0);
    for (let at = start; at < start + length; at++) counts[bytes[at]!]!++;
    let weighted = 0;
    for (let value = 0; value < 256; value++) weighted += COUNT_LOGS[counts[value]!]!;
    return length === 0 ? 0 : Math.max(0, Math.log2(length) - weighted / length);
  }

  /** This follows `entropyOf` for the same packet. Short text has few repeats too, but is ASCII. */
  private otherClassOf({ length }: Packet, sample: number, entropy: number): PayloadClass {
    if (sample < Math.min(length, LEAST_SAMPLE_BYTES)) return 'unknown';
    if (sample < LEAST_SAMPLE_BYTES || entropy < RANDOM_SHARE * randomEntropy(sample))
      return 'plain';
    return this.counts.findLastIndex((count) => count > 0) < 128 ? 'plain' : 'random';
  }
}

const COUNT_LOGS = Float64Array.from({ length: SAMPLE_BYTES + 1 }, (_, n) => n && n * Math.log2(n));
const randomEntropies: number[] = [];

/** A short sample of random bytes shows less than 8 bits. Each value's count in it is binomial. */
function randomEntropy(length: number): number {
  if (randomEntropies[length] !== undefined) return randomEntropies[length];
  let chance = (255 / 256) ** length;
  let weighted = 0;
  for (let count = 1; count <= length; count++) {
    chance *= (length - count + 1) / count / 255;
    weighted += 256 * chance * COUNT_LOGS[count]!;
  }
  return (randomEntropies[length] = Math.log2(length) - weighted / length);
}

function rowOf(uid: string, startMs: number, sums: readonly number[]): ProfileRow {
  const sizes = sums.slice(SIZES_AT, INTERVALS_AT);
  const intervals = sums.slice(INTERVALS_AT);
  const mean = (total: number, count: number): number | null =>
    count === 0 ? null : Math.round((1000 * total) / count) / 1000;
  const classes = Object.fromEntries(CLASSES.map((name, i) => [name, sums[AT.classes + i]!]));
  return {
    uid,
    startMs,
    down: sums[AT.down]!,
    up: sums[AT.up]!,
    classes: classes as ProfileRow['classes'],
    packets: sum(sizes),
    sizes,
    intervals,
    meanIntervalMs: mean(sums[AT.intervalMs]!, sum(intervals)),
    entropy: mean(sums[AT.entropy]!, sums[AT.sampled]!),
  };
}
