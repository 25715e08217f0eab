// Where many masters share a ledger, each counter belongs to one partition, and each partition to one
// master. Stored data depends on everything in this file, so none of it may change.
import { accountIdOf, isAccountUnit } from './accounts/counters.js';
import { TOTAL } from './uid.js';

export const PARTITIONS = 64;
/** The master of this partition also does what only one may do: it shares zones and sends webhooks. */
export const FIRST_PARTITION = 0;

/** All of one user's counters lie in one partition, and so do all of one account's. */
export function partitionOf(unit: string, uid: string): number {
  const name = uid === TOTAL ? unit : isAccountUnit(unit) ? accountIdOf(uid) : uid;
  let hash = 0x811c9dc5;
  for (let i = 0; i < name.length; i++) hash = Math.imul(hash ^ name.charCodeAt(i), 0x01000193);
  return Math.imul(hash ^ (hash >>> 16), 0x85ebca6b) >>> 26;
}

/** Where the usage is spread over several databases, this picks the one of a counter. */
export function shardOf<Shard>(shards: readonly Shard[], unit: string, uid: string): Shard {
  return shards[shards.length === 1 ? 0 : partitionOf(unit, uid) % shards.length]!;
}

/** A set never changes. It is stored and sent as 16 hexadecimal digits, with a bit for each partition. */
export class PartitionSet {
  static readonly NONE = new PartitionSet(0n);
  static readonly ALL = new PartitionSet(2n ** BigInt(PARTITIONS) - 1n);

  readonly text: string;
  readonly numbers: readonly number[];
  private readonly flags = new Uint8Array(PARTITIONS);

  private constructor(private readonly bits: bigint) {
    this.text = bits.toString(16).padStart(PARTITIONS / 4, '0');
    for (let i = 0; i < PARTITIONS; i++) this.flags[i] = Number((bits >> BigInt(i)) & 1n);
    this.numbers = [...this.flags.keys()].filter((number) => this.has(number));
  }

  static parse(text: string): PartitionSet {
    return new PartitionSet(BigInt(`0x${text}`));
  }

  static of(numbers: readonly number[]): PartitionSet {
    return new PartitionSet(numbers.reduce((bits, number) => bits | (1n << BigInt(number)), 0n));
  }

  get size(): number {
    return this.numbers.length;
  }

  get isAll(): boolean {
    return this.size === PARTITIONS;
  }

  has(partition: number): boolean {
    return this.flags[partition] === 1;
  }

  hasCounter(unit: string, uid: string): boolean {
    return this.isAll || this.has(partitionOf(unit, uid));
  }

  overlaps(other: PartitionSet): boolean {
    return (this.bits & other.bits) !== 0n;
  }

  with(other: PartitionSet): PartitionSet {
    return new PartitionSet(this.bits | other.bits);
  }

  without(other: PartitionSet): PartitionSet {
    return new PartitionSet(this.bits & ~other.bits);
  }
}

/** This writes ascending numbers of partitions for people, as in "0-21, 43". */
export function formatPartitions(numbers: readonly number[]): string {
  const starts = numbers.filter((one) => !numbers.includes(one - 1));
  const ends = numbers.filter((one) => !numbers.includes(one + 1));
  return starts.map((start, i) => (start === ends[i] ? start : `${start}-${ends[i]}`)).join(', ');
}

export function partitionsOfShard<Shard>(shards: readonly Shard[], shard: Shard): PartitionSet {
  if (shards.length === 1) return PartitionSet.ALL;
  return PartitionSet.of(
    PartitionSet.ALL.numbers.filter((one) => shards[one % shards.length] === shard),
  );
}
