import { randomInt } from 'node:crypto';
import type { Flow } from './flow.js';
import type { Packet } from './packet.js';

/** Open TCP connections that have carried payload are kept apart, so that no scan pushes them out. */
export const MAX_CONNECTIONS = 100_000;
const CONNECTION_IDLE_MS = 7_500_000;
/** The others are UDP, and connections that are closed or have carried nothing yet. */
const MAX_OTHERS = 16_384;
const OTHER_IDLE_MS = 120_000;
const BUCKETS = 2 ** 16;

export class Entry {
  nextInBucket: Entry | undefined;
  older: Entry | undefined;
  newer: Entry | undefined;
  list: AgeList | undefined;

  /** The key is the client's address and port, the server's, and the protocols. */
  constructor(
    readonly key: readonly number[],
    readonly bucket: number,
    readonly flow: Flow,
  ) {}
}

class AgeList {
  oldest: Entry | undefined;
  newest: Entry | undefined;
  size = 0;

  constructor(
    readonly most: number,
    readonly idleMs: number,
  ) {}

  add(entry: Entry): void {
    entry.list = this;
    entry.older = this.newest;
    if (this.newest) this.newest.newer = entry;
    else this.oldest = entry;
    this.newest = entry;
    this.size++;
  }

  remove(entry: Entry): void {
    if (entry.older) entry.older.newer = entry.newer;
    else this.oldest = entry.newer;
    if (entry.newer) entry.newer.older = entry.older;
    else this.newest = entry.older;
    entry.older = entry.newer = entry.list = undefined;
    this.size--;
  }
}

/** The table finds a packet's flow without making a string. When full, it drops the longest idle. */
export class FlowTable {
  /** `find` sets this to whether the packet came from the flow's client. */
  isUp = false;
  /** This many open connections have been dropped for lack of room. */
  pushedOut = 0;
  private readonly buckets = new Array<Entry | undefined>(BUCKETS).fill(undefined);
  private readonly connections = new AgeList(MAX_CONNECTIONS, CONNECTION_IDLE_MS);
  private readonly others = new AgeList(MAX_OTHERS, OTHER_IDLE_MS);
  /** A sender cannot choose ports that all fall in one bucket. */
  private readonly seed = randomInt(2 ** 30);

  constructor(private readonly onRemoved: (flow: Flow) => void) {}

  find(packet: Packet): Entry | undefined {
    const protocols = protocolsOf(packet);
    for (let entry = this.buckets[this.bucketOf(packet)]; entry; entry = entry.nextInBucket) {
      if (entry.key[10] !== protocols) continue;
      this.isUp = matches(entry.key, packet, true);
      if (this.isUp || matches(entry.key, packet, false)) return entry;
    }
    return undefined;
  }

  /** The caller must `touch` the new entry. */
  add(packet: Packet, isUp: boolean, flow: Flow): Entry {
    const { addresses, sourcePort, destinationPort } = packet;
    const key = new Array<number>(11);
    for (let i = 0; i < 8; i++) key[i] = addresses[isUp ? i : i ^ 4]!;
    key[8] = isUp ? sourcePort : destinationPort;
    key[9] = isUp ? destinationPort : sourcePort;
    key[10] = protocolsOf(packet);
    const entry = new Entry(key, this.bucketOf(packet), flow);
    entry.nextInBucket = this.buckets[entry.bucket];
    return (this.buckets[entry.bucket] = entry);
  }

  /** This is called after each packet of the entry's flow. */
  touch(entry: Entry): void {
    const { flow } = entry;
    const list = flow.up && flow.turns > 0 && !flow.isClosed ? this.connections : this.others;
    if (list.newest === entry) return;
    const isNew = entry.list !== list;
    entry.list?.remove(entry);
    list.add(entry);
    if (!isNew) return;
    if (list.size > list.most) {
      if (list === this.connections) this.pushedOut++;
      this.remove(list.oldest!);
    }
    while (flow.lastMs - list.oldest!.flow.lastMs > list.idleMs) this.remove(list.oldest!);
  }

  remove(entry: Entry): void {
    entry.list?.remove(entry);
    let before = this.buckets[entry.bucket]!;
    if (before === entry) this.buckets[entry.bucket] = entry.nextInBucket;
    else {
      while (before.nextInBucket !== entry) before = before.nextInBucket!;
      before.nextInBucket = entry.nextInBucket;
    }
    this.onRemoved(entry.flow);
  }

  clear(): void {
    for (const list of [this.others, this.connections])
      while (list.oldest) this.remove(list.oldest);
  }

  /** Both directions give the same bucket. */
  private bucketOf({ addresses, sourcePort, destinationPort, isIpv6 }: Packet): number {
    let source = mix(this.seed, sourcePort);
    let destination = mix(this.seed, destinationPort);
    for (let i = 0; i < (isIpv6 ? 4 : 1); i++) {
      source = mix(source, addresses[i]!);
      destination = mix(destination, addresses[4 + i]!);
    }
    return (source + destination) & (BUCKETS - 1);
  }
}

function mix(hash: number, word: number): number {
  const mixed = Math.imul(hash ^ word, 0x9e3779b1);
  const again = Math.imul(mixed ^ (mixed >>> 16), 0x85ebca6b);
  return again ^ (again >>> 15);
}

function protocolsOf({ protocol, isIpv6 }: Packet): number {
  return isIpv6 ? -protocol : protocol;
}

function matches(key: readonly number[], packet: Packet, isUp: boolean): boolean {
  if (key[isUp ? 8 : 9] !== packet.sourcePort || key[isUp ? 9 : 8] !== packet.destinationPort)
    return false;
  for (let i = 0; i < 8; i++) if (key[i] !== packet.addresses[isUp ? i : i ^ 4]) return false;
  return true;
}
