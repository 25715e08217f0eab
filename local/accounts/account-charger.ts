import { ACCOUNT } from '../../shared/accounts/counters.js';
import { quarterAt } from '../../shared/calendar.js';
import { getOrAdd } from '../../shared/collections.js';
import { chargedBytes, type Count } from '../../shared/zone.js';
import type { GrantClient } from '../grants/grant-client.js';
import type { Reporter } from '../spool/reporter.js';
import type { Spool } from '../spool/spool.js';
import type { Directory } from './directory.js';
import type { Member } from './member.js';

/** Past this many sums that wait for an answer, the agent counts as full. */
const MAX_WAITING_SUMS = 200_000;
const SAVED_PREFIX = 'unclaimed:';
/** The agent's copy of the master's time, or a time in a log, may be this far behind. */
const DATING_ERROR_MS = 1000;

/** These bytes have moved already, in one quarter. */
export interface Moved {
  readonly uid: string;
  readonly count: Count;
  readonly weight: number;
  down: number;
  up: number;
  atMs: number;
}

/**
 * This charges accounts for bytes that no grant covered beforehand. Where the master has not yet said
 * whose a UID is, its bytes wait on disk, so that each report means the same to every server.
 */
export class AccountCharger {
  private readonly waiting = new Map<string, Map<string, Moved>>();
  private readonly unsaved = new Map<string, Moved>();
  private readonly pinned = new Set<Member>();
  private sums = 0;

  constructor(
    private readonly directory: Directory,
    private readonly grants: GrantClient,
    private readonly reporter: Reporter,
    spool: Spool,
  ) {
    for (const text of spool.checkpointsUnder(SAVED_PREFIX)) this.keep(JSON.parse(text) as Moved);
    this.unsaved.clear();
    directory.on('answered', (member) => this.settle(member));
    reporter.on('saving', () => {
      for (const [key, moved] of this.unsaved) reporter.setCheckpoint(key, JSON.stringify(moved));
      this.unsaved.clear();
    });
  }

  get full(): boolean {
    return this.sums >= MAX_WAITING_SUMS;
  }

  get isWaiting(): boolean {
    return this.sums > 0;
  }

  /** This returns the debt: what no grant covered. With `ownRow`, the bytes keep their own time. */
  charge(member: Member, moved: Moved, ownRow: boolean): number {
    const { grants, reporter } = this;
    const { down, up, count, weight, atMs } = moved;
    const plain = chargedBytes(count, down, up);
    const { account } = member;
    if (!account && member.stale) this.keep(moved, member);
    if (!account || atMs < account.terms[0]!.fromMs - DATING_ERROR_MS) return 0;
    const cost = Math.min(member.costOf(plain, weight), Number.MAX_SAFE_INTEGER);
    member.paid(cost, plain, weight);
    const draws = ownRow ? member.drawsAt(atMs) : member.draws;
    const counters = grants.counters.pinAll(draws, reporter.time.quarter());
    let debt = 0;
    for (const counter of counters) {
      if (ownRow && counter.unit === ACCOUNT) {
        const row = reporter.addRow(ACCOUNT, counter.uid, count);
        reporter.batch.addToRow(row, down, up, atMs, undefined, cost - plain);
      }
      const owed = ownRow
        ? grants.count(counter, 0, 0, cost, atMs)
        : grants.count(counter, down, up, cost, atMs, cost - plain);
      debt = Math.max(debt, owed);
    }
    grants.counters.unpin(counters);
    return debt;
  }

  /** A new link asks about all UIDs whose bytes wait. With no accounts in use, the bytes are nobody's. */
  linked(): void {
    for (const uid of [...this.waiting.keys()]) {
      const member = this.directory.of(uid);
      if (member) this.pin(member);
      else this.take(uid);
    }
  }

  /** In an old copy of the state, sums from before this time have been charged by the original. */
  dropBefore(countedBeforeMs: number): void {
    for (const [uid, sums] of [...this.waiting]) {
      if ([...sums.values()].every(({ atMs }) => atMs >= countedBeforeMs)) continue;
      for (const moved of this.take(uid)) if (moved.atMs >= countedBeforeMs) this.keep(moved);
    }
  }

  private pin(member: Member): void {
    if (this.pinned.has(member)) return;
    this.pinned.add(member);
    member.pins++;
  }

  private keep(moved: Moved, member?: Member): void {
    const { uid, count, weight, atMs } = moved;
    if (member) this.pin(member);
    const key = SAVED_PREFIX + JSON.stringify([uid, quarterAt(atMs), count, weight]);
    const sums = getOrAdd(this.waiting, uid, () => new Map<string, Moved>());
    if (!sums.has(key)) this.sums++;
    const sum = getOrAdd(sums, key, () => ({ ...moved, down: 0, up: 0 }));
    sum.down += moved.down;
    sum.up += moved.up;
    sum.atMs = Math.max(sum.atMs, atMs);
    this.unsaved.set(key, sum);
  }

  private settle(member: Member): void {
    if (this.pinned.delete(member)) member.pins--;
    // Handing a counter out ends its credit, which was given under the account's old limits.
    for (const { unit, uid } of member.draws) this.grants.counters.get(unit, uid);
    const nowMs = this.reporter.time.nowMs();
    for (const moved of this.take(member.uid)) {
      this.charge(member, { ...moved, atMs: Math.min(moved.atMs, nowMs) }, true);
    }
  }

  /** The sums leave the disk in the transaction that saves their rows. */
  private take(uid: string): Iterable<Moved> {
    const sums = this.waiting.get(uid);
    if (!sums) return [];
    this.waiting.delete(uid);
    this.sums -= sums.size;
    for (const key of sums.keys()) {
      this.unsaved.delete(key);
      this.reporter.setCheckpoint(key, undefined);
    }
    return sums.values();
  }
}
