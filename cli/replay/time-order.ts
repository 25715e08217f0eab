import { randomUUID } from 'node:crypto';
import { closeSync, openSync, readSync, unlinkSync, writeSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { Failure, messageOf } from '../../shared/failure.js';

export const MAX_RECORDS_IN_MEMORY = 131_072;

/** A log is nearly in order, so a record mostly has its place among this many before it. */
const NEAR_RECORDS = 32;
const FIELDS = 4;
const RECORD_BYTES = FIELDS * Float64Array.BYTES_PER_ELEMENT;

export type Visit = (atMs: number, key: number, down: number, up: number) => void;

/** A run is a sorted part of the file, from the record `next` up to `end`, read through `buffer`. */
interface Run {
  next: number;
  readonly end: number;
  readonly buffer: Float64Array;
  at: number;
  filled: number;
}

/**
 * Records go in in any order, and come out by time; those of one time keep their order. This is an
 * external merge sort, so the memory is the same for any number of them.
 */
export class TimeOrder {
  size = 0;
  private readonly records: Float64Array;
  private readonly sorted: Float64Array;
  private readonly order: Uint32Array;
  private held = 0;
  private isInOrder = true;
  private file: number | undefined;

  constructor(private readonly capacity = MAX_RECORDS_IN_MEMORY) {
    this.records = new Float64Array(capacity * FIELDS);
    this.sorted = new Float64Array(capacity * FIELDS);
    this.order = new Uint32Array(capacity);
  }

  add(atMs: number, key: number, down: number, up: number): void {
    if (this.held === this.capacity) this.writeRun();
    const { records } = this;
    let at = FIELDS * this.held++;
    const farthest = at - FIELDS * NEAR_RECORDS;
    if (farthest > 0 && atMs < records[farthest - FIELDS]!) this.isInOrder = false;
    for (; this.isInOrder && at > 0 && atMs < records[at - FIELDS]!; at -= FIELDS) {
      for (let i = at; i < at + FIELDS; i++) records[i] = records[i - FIELDS]!;
    }
    records[at] = atMs;
    records[at + 1] = key;
    records[at + 2] = down;
    records[at + 3] = up;
    this.size++;
  }

  /** This can be called once. */
  drain(visit: Visit): void {
    if (this.file === undefined) {
      const all = this.takeSorted();
      for (let at = 0; at < all.length; at += FIELDS) visitAt(all, at, visit);
      return;
    }
    try {
      this.writeRun();
      this.merge(visit);
    } finally {
      closeSync(this.file);
    }
  }

  private takeSorted(): Float64Array {
    const { records, sorted, held, isInOrder } = this;
    this.held = 0;
    this.isInOrder = true;
    if (isInOrder) return records.subarray(0, held * FIELDS);
    const order = this.order.subarray(0, held);
    for (let i = 0; i < held; i++) order[i] = i * FIELDS;
    order.sort((a, b) => (records[a]! < records[b]! ? -1 : records[a]! > records[b]! ? 1 : a - b));
    for (let i = 0; i < held * FIELDS; i++) sorted[i] = records[order[i >> 2]! + (i & 3)]!;
    return sorted.subarray(0, held * FIELDS);
  }

  private writeRun(): void {
    const run = this.takeSorted();
    try {
      this.file ??= openNamelessFile();
      for (let at = 0; at < run.byteLength;) at += writeSync(this.file, run, at);
    } catch (error) {
      throw new Failure(
        `cannot sort the traffic in ${tmpdir()}: ${messageOf(error)}; set TMPDIR to a folder with ${RECORD_BYTES} free bytes for each line`,
      );
    }
  }

  private merge(visit: Visit): void {
    const { capacity, size } = this;
    const count = Math.ceil(size / capacity);
    const share = FIELDS * Math.max(1, Math.floor(capacity / count));
    const room = count <= capacity ? this.records : new Float64Array(count * share);
    const heap = Array.from({ length: count }, (_, i): Run => {
      const buffer = room.subarray(i * share, (i + 1) * share);
      const end = Math.min((i + 1) * capacity, size);
      return { next: i * capacity, end, buffer, at: 0, filled: 0 };
    });
    for (const run of heap) this.refill(run);
    heap.sort((a, b) => (comesFirst(a, b) ? -1 : 1));
    for (let run; (run = heap[0]); siftDown(heap)) {
      visitAt(run.buffer, run.at, visit);
      run.at += FIELDS;
      if (run.at < run.filled || this.refill(run)) continue;
      const last = heap.pop()!;
      if (last !== run) heap[0] = last;
    }
  }

  private refill(run: Run): boolean {
    const count = Math.min(run.buffer.length / FIELDS, run.end - run.next);
    const bytes = count * RECORD_BYTES;
    if (readSync(this.file!, run.buffer, 0, bytes, run.next * RECORD_BYTES) < bytes) {
      throw new Failure(`cannot read the sorted traffic back from ${tmpdir()}`);
    }
    run.next += count;
    run.at = 0;
    run.filled = count * FIELDS;
    return count > 0;
  }
}

/** Without a name, the file is gone however the process ends. */
function openNamelessFile(): number {
  const path = join(tmpdir(), `weir-replay-${randomUUID()}`);
  const file = openSync(path, 'wx+', 0o600);
  unlinkSync(path);
  return file;
}

function visitAt(records: Float64Array, at: number, visit: Visit): void {
  visit(records[at]!, records[at + 1]!, records[at + 2]!, records[at + 3]!);
}

function comesFirst(a: Run, b: Run): boolean {
  const difference = a.buffer[a.at]! - b.buffer[b.at]!;
  return difference === 0 ? a.end < b.end : difference < 0;
}

function siftDown(heap: Run[]): void {
  for (let parent = 0, child = 1; child < heap.length; parent = child, child = 2 * child + 1) {
    if (child + 1 < heap.length && comesFirst(heap[child + 1]!, heap[child]!)) child++;
    const run = heap[parent]!;
    if (comesFirst(run, heap[child]!)) return;
    heap[parent] = heap[child]!;
    heap[child] = run;
  }
}
