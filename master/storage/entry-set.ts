import { getOrAdd } from '../../shared/collections.js';
import { PartitionSet } from '../../shared/partitions.js';
import { newestQuarterOf, type Entry } from '../../shared/wire/entry.js';
import type { ListedRun } from '../../shared/wire/peer.js';

/** The ranges are sorted, separate and inclusive: `[first, last, first, last, …]`. */
export type Ranges = number[];

const PART = /^(.*)@([\da-f]{16})$/;
const partitionSets = new Map<string, PartitionSet>();
const MAX_PARTITION_SETS = 1000;

/** The part of a report that one of many masters takes has this for its run. */
export function runOfPart(run: string, partitions: PartitionSet): string {
  return `${run}@${partitions.text}`;
}

/** Entry identities are kept as ranges, so a run without gaps costs two numbers at any length. */
export class EntrySet {
  private readonly runs = new Map<string, Ranges>();
  /** This is the latest quarter of each run's entries, or Infinity where that is not known. */
  private readonly newest = new Map<string, number>();

  private readonly parts = new Map<string, PartitionSet[]>();

  /** All that happened before the quarter `horizon` counts as being in the set, without a record. */
  constructor(
    runs: Iterable<ListedRun> = [],
    public horizon = 0,
  ) {
    this.merge(runs);
  }

  has(run: string, seq: number): boolean {
    return this.hasRange(run, seq, seq);
  }

  add(run: string, seq: number, quarter = Infinity): void {
    this.addRange(run, seq, seq);
    this.noteQuarter(run, quarter);
  }

  addEntry(entry: Entry): void {
    const { run, seq } = entry;
    this.addRange(run, Math.min(seq, (entry.type === 'report' && entry.from) || seq), seq);
    this.noteQuarter(run, newestQuarterOf(entry));
  }

  /** Parts of the run's reports have been taken for these sets of partitions. */
  partsOf(run: string): readonly PartitionSet[] {
    return this.parts.get(run) ?? [];
  }

  merge(runs: Iterable<ListedRun>, horizon = 0): void {
    for (const [run, ranges, newest] of runs) {
      for (let i = 0; i < ranges.length; i += 2) this.addRange(run, ranges[i]!, ranges[i + 1]!);
      this.noteQuarter(run, newest ?? Infinity);
    }
    this.horizon = Math.max(this.horizon, horizon);
  }

  prune(horizon: number): void {
    this.horizon = Math.max(this.horizon, horizon);
    for (const [run, newest] of this.newest) {
      if (newest >= this.horizon) continue;
      this.runs.delete(run);
      this.newest.delete(run);
      const [, whole = ''] = PART.exec(run) ?? [];
      const kept = this.partsOf(whole).filter((part) => runOfPart(whole, part) !== run);
      if (kept.length > 0) this.parts.set(whole, kept);
      else this.parts.delete(whole);
    }
  }

  covers(other: EntrySet): boolean {
    for (const [run, ranges] of other.runs) {
      if (other.newest.get(run)! < this.horizon) continue;
      for (let i = 0; i < ranges.length; i += 2) {
        if (!this.hasRange(run, ranges[i]!, ranges[i + 1]!)) return false;
      }
    }
    return true;
  }

  /** The result is a copy, so later entries do not change it. */
  list(runs: Iterable<string> = this.runs.keys()): ListedRun[] {
    return Array.from(runs, (run) => {
      const [ranges, newest] = [[...(this.runs.get(run) ?? [])], this.newest.get(run) ?? Infinity];
      return (newest < Infinity ? [run, ranges, newest] : [run, ranges]) as ListedRun;
    });
  }

  private noteQuarter(run: string, quarter: number): void {
    this.newest.set(run, Math.max(quarter, this.newest.get(run) ?? 0));
  }

  private addRun(run: string, ranges: Ranges): void {
    this.runs.set(run, ranges);
    const [, whole, text] = PART.exec(run) ?? [];
    if (!text) return;
    if (partitionSets.size >= MAX_PARTITION_SETS) partitionSets.clear();
    const part = getOrAdd(partitionSets, text, () => PartitionSet.parse(text));
    getOrAdd(this.parts, whole!, () => []).push(part);
  }

  private hasRange(run: string, first: number, last: number): boolean {
    const ranges = this.runs.get(run) ?? [];
    for (let i = ranges.length - 2; i >= 0; i -= 2) {
      if (ranges[i]! <= first) return last <= ranges[i + 1]!;
    }
    return false;
  }

  private addRange(run: string, first: number, last: number): void {
    const ranges = this.runs.get(run);
    if (!ranges) return this.addRun(run, [first, last]);
    let end = ranges.length;
    while (end > 0 && ranges[end - 2]! > last + 1) end -= 2;
    let start = end;
    while (start > 0 && ranges[start - 1]! >= first - 1) start -= 2;
    if (start === end) ranges.splice(start, 0, first, last);
    else {
      const joined = [Math.min(first, ranges[start]!), Math.max(last, ranges[end - 1]!)];
      ranges.splice(start, end - start, ...joined);
    }
  }
}
