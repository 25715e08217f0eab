import { EventEmitter } from 'node:events';
import { prefixLengthOf, rangeAround } from '../../shared/accounts/claims.js';
import { coalesced, type Clock } from '../../shared/clock.js';
import { getOrAdd } from '../../shared/collections.js';
import { detached } from '../../shared/text/words.js';
import { UIDS_A_LOOKUP } from '../../shared/wire/accounts.js';
import type { AccountMode, AccountsChanged, Membership } from '../../shared/wire/accounts.js';
import type { FromAgent } from '../../shared/wire/agent.js';
import type { Reporter } from '../spool/reporter.js';
import type { Spool } from '../spool/spool.js';
import { Member } from './member.js';

/** An agent remembers this many UIDs that have an account, and as many that have none. */
const MAX_MEMBERS = 150_000;
const MAX_LOOKUPS_IN_FLIGHT = 16;
/** Answers that are out of date and not in use are asked for again at one message in this time. */
const REFRESH_EVERY_MS = 1000;
const SAVED_PREFIX = 'account:';
const NO_ACCOUNTS: AccountMode = { inUse: false, required: false };

interface DirectoryEvents {
  /** The master has answered for this UID. */
  answered: [Member];
  /** Open transfers may be under other accounts or terms now. */
  changed: [];
}

/** The directory knows the accounts of the UIDs that this agent has met, also after a restart. */
export class Directory extends EventEmitter<DirectoryEvents> {
  mode: AccountMode;

  private readonly members = new Map<string, Member>();
  /** These UIDs have no account, or the master has not answered for them. They are not saved. */
  private readonly others = new Map<string, Member>();
  private readonly waiters = new Map<Member, Set<() => void>>();
  /** These are to be asked about now, have been, or can wait. */
  private readonly due = new Set<Member>();
  private readonly asked = new Set<Member>();
  private readonly unhurried = new Set<Member>();
  /** Each unanswered lookup was sent at one of these times. */
  private sentAtMs: number[] = [];
  private refreshedAtMs = 0;
  /** No term of a member that has been used since the last `changed` begins or ends between these. */
  private lastChangeMs = -Infinity;
  private nextChangeMs = Infinity;
  private send: ((message: FromAgent) => void) | undefined;
  private readonly askSoon: () => void;

  constructor(
    private readonly reporter: Reporter,
    spool: Spool,
    private readonly clock: Clock,
  ) {
    super();
    this.mode = spool.saved('accounts') ?? NO_ACCOUNTS;
    this.askSoon = coalesced(clock, () => this.ask());
    for (const text of spool.checkpointsUnder(SAVED_PREFIX)) {
      const membership = JSON.parse(text) as Membership;
      const member = new Member(membership.uid);
      member.set(membership);
      this.members.set(member.uid, member);
    }
  }

  get linked(): boolean {
    return this.send !== undefined;
  }

  /** This is undefined while the master has no accounts. It asks the master where that is due. */
  of(uid: string): Member | undefined {
    if (!this.mode.inUse) return undefined;
    const member = this.members.get(uid) ?? this.others.get(uid) ?? this.add(uid);
    member.used = true;
    member.moveTo(this.reporter.time.requestMs);
    if (member.untilMs < this.nextChangeMs) this.nextChangeMs = member.untilMs;
    if (member.fromMs > this.lastChangeMs) this.lastChangeMs = member.fromMs;
    if (member.stale) this.hurry(member);
    return member;
  }

  /** `wake` runs once: at the master's answer, or when that can't be waited for any longer. */
  wait(member: Member, wake: () => void): void {
    getOrAdd(this.waiters, member, () => new Set()).add(wake);
  }

  stopWaiting(member: Member, wake: () => void): void {
    const waiters = this.waiters.get(member);
    if (waiters?.delete(wake) && waiters.size === 0) this.waiters.delete(member);
  }

  wakeAll(): void {
    for (const member of [...this.waiters.keys()]) this.wake(member);
  }

  longestWaitMs(): number {
    return this.sentAtMs.length === 0 ? 0 : this.clock.monotonicMs() - this.sentAtMs[0]!;
  }

  /** Changes may have gone unheard while there was no link, so every answer counts as out of date. */
  link(send: (message: FromAgent) => void, mode = NO_ACCOUNTS): void {
    this.send = send;
    this.receiveChanges({ mode, all: true, ids: [], plans: [], claims: [] });
  }

  unlink(): void {
    this.send = undefined;
    this.sentAtMs = [];
    this.due.clear();
    this.asked.clear();
    this.wakeAll();
  }

  /** An answer that comes after this notice was made after the change, so none needs asking twice. */
  receiveChanges({ mode, all, ids, plans, claims }: Omit<AccountsChanged, 'type'>): void {
    const [changedIds, changedPlans, claimed] = [new Set(ids), new Set(plans), new Set(claims)];
    const lengths = [...new Set(claims.map(prefixLengthOf))].filter((bits) => bits !== undefined);
    const isClaimed = ({ uid }: Member): boolean =>
      claimed.has(uid) || lengths.some((bits) => claimed.has(rangeAround(uid, bits) ?? ''));
    for (const member of this.members.values()) {
      const { account, pool } = member.membership!;
      const isOwn = changedIds.has(account!.id) || isClaimed(member);
      const isShared =
        changedPlans.has(account!.plan!) ||
        (pool && (changedIds.has(pool.id) || changedPlans.has(pool.plan!)));
      if (all || isOwn || isShared) this.outdate(member, isOwn);
    }
    const suspects =
      all || lengths.length > 0 ? this.others.values() : claims.map((uid) => this.others.get(uid));
    for (const other of suspects)
      if (other && (all || isClaimed(other))) this.outdate(other, false);
    if (mode.inUse === this.mode.inUse && mode.required === this.mode.required) return;
    this.reporter.remember({ accounts: (this.mode = mode) });
    this.emit('changed');
    this.wakeAll();
  }

  receiveAnswers(items: readonly Membership[]): void {
    this.sentAtMs.shift();
    let reachesTransfers = false;
    for (const membership of items) {
      const member = this.members.get(membership.uid) ?? this.others.get(membership.uid);
      if (!member) continue;
      this.asked.delete(member);
      this.unhurried.delete(member);
      member.stale = false;
      if (this.update(member, membership)) {
        reachesTransfers ||= member.pins > (this.waiters.get(member)?.size ?? 0);
      }
      this.emit('answered', member);
      this.wake(member);
    }
    if (reachesTransfers) this.emit('changed');
    this.ask();
  }

  tick(): void {
    const masterMs = this.reporter.time.nowMs();
    if (masterMs >= this.nextChangeMs || masterMs < this.lastChangeMs) {
      [this.lastChangeMs, this.nextChangeMs] = [-Infinity, Infinity];
      this.emit('changed');
    }
    const nowMs = this.clock.monotonicMs();
    if (this.sentAtMs.length > 0 || nowMs - this.refreshedAtMs < REFRESH_EVERY_MS) return;
    this.refreshedAtMs = nowMs;
    for (const member of this.unhurried) {
      if (!this.send || this.due.size >= UIDS_A_LOOKUP) break;
      this.hurry(member);
    }
  }

  private update(member: Member, membership: Membership): boolean {
    const text = JSON.stringify(membership);
    if (text === JSON.stringify(member.membership)) return false;
    const { uid, account: before } = member;
    member.set(membership);
    if (before || member.account) {
      this.reporter.setCheckpoint(SAVED_PREFIX + uid, member.account && text);
    }
    if (!before === !member.account) return true;
    const [from, to] = before ? [this.members, this.others] : [this.others, this.members];
    from.delete(uid);
    this.makeRoom(to);
    to.set(uid, member);
    return true;
  }

  private outdate(member: Member, urgent: boolean): void {
    member.stale = true;
    if (urgent || member.pins > 0) this.hurry(member);
    else if (member.account) this.unhurried.add(member);
  }

  private hurry(member: Member): void {
    if (!this.send || this.asked.has(member)) return;
    this.due.add(member);
    this.askSoon();
  }

  private ask(): void {
    while (this.send && this.due.size > 0 && this.sentAtMs.length < MAX_LOOKUPS_IN_FLIGHT) {
      const uids: string[] = [];
      for (const member of this.due) {
        this.due.delete(member);
        this.asked.add(member);
        if (uids.push(member.uid) === UIDS_A_LOOKUP) break;
      }
      this.sentAtMs.push(this.clock.monotonicMs());
      this.send({ type: 'lookup', uids });
    }
  }

  private wake(member: Member): void {
    const waiters = this.waiters.get(member);
    this.waiters.delete(member);
    for (const wake of waiters ?? []) wake();
  }

  private add(uid: string): Member {
    this.makeRoom(this.others);
    const member = new Member(detached(uid));
    this.others.set(member.uid, member);
    return member;
  }

  /** A tenth goes at once, as a map is slow to find its first entry after many deletions. */
  private makeRoom(table: Map<string, Member>): void {
    if (table.size < MAX_MEMBERS || table.size % 100 !== 0) return;
    for (const spareUsed of [true, false]) {
      for (const member of table.values()) {
        if (table.size <= 0.9 * MAX_MEMBERS) return;
        const isNeeded = member.pins > 0 || this.asked.has(member) || (spareUsed && member.used);
        member.used = false;
        if (isNeeded) continue;
        table.delete(member.uid);
        this.due.delete(member);
        this.unhurried.delete(member);
        if (member.account) this.reporter.setCheckpoint(SAVED_PREFIX + member.uid, undefined);
      }
    }
  }
}
