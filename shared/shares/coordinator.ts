import { coalesced, every, type Cancel, type Clock } from '../clock.js';
import { inPieces } from '../collections.js';
import { invariant } from '../invariant.js';
import {
  EVERYTHING,
  RENEW_MS,
  ROWS_A_MESSAGE,
  type DeclaredShare,
  type FromMember,
  type ShareUpdate,
  type ToMember,
  type Want,
} from '../wire/shares.js';
import { Division } from './division.js';
import { Holding, type Holder } from './holding.js';

/** A member that has sent nothing for this long loses its rates, and is not waited for. */
export const SILENT_MS = 3 * RENEW_MS;
/** After this long it loses its slots too. That is longer than a member needs to link again. */
export const EXPIRY_MS = 5000;
/** Past this many holdings, a member that wants another holds those limits on its own. */
export const MAX_HOLDINGS = 1_000_000;

const TICK_MS = 100;
/** Further divisions wait for later turns, so that a crowd of them delays no grant. */
const DIVISIONS_A_TURN = 25;

/** This is the coordinator's end of one member's link. */
export interface CoordinatorEnd {
  /** If this throws, the link must be closed. */
  message(message: FromMember): void;
  /** The shares of a member that is `gone` are free at once. Otherwise they expire. */
  close(gone: boolean): void;
}

class Member implements Holder {
  silent = false;
  /** This is time in which the coordinator ran, so that a stall of its own expires nobody. */
  unheardMs = 0;
  send: ((message: ToMember) => void) | undefined;
  /** The pieces of a declaration wait here. Until its end, no share is sent and no want is read. */
  declaring: DeclaredShare[] | undefined = [];
  outbox: ShareUpdate[] = [];
  toldMembers = 0;
  /** This has the member's own number for each key that it holds. */
  readonly ids = new Map<string, number>();
  readonly divisions = new Set<Division>();

  constructor(private readonly willSend: (member: Member) => number) {}

  tell(share: Omit<ShareUpdate, 'seq'>): number {
    const seq = this.willSend(this);
    if (this.send && !this.declaring) this.outbox.push({ ...share, seq });
    return seq;
  }
}

/**
 * The coordinator shares limits among members, in the manner of Doorman. A member that is alone
 * under a key holds the whole, and costs no further message. It has no sockets of its own.
 */
export class Coordinator {
  holdings = 0;
  /** This runs for each want that finds no room. */
  onOverflow: (() => void) | undefined;

  private readonly members = new Map<string, Member>();
  private readonly byKey = new Map<string, Member | Division>();
  private readonly due = new Set<Division>();
  private readonly withOutput = new Set<Member>();
  private seq = 0;
  private cancelTimer: Cancel | undefined;
  private readonly workSoon: () => void;

  /** While `mayGive` is false, members that have yet to declare may hold shares, so none is given. */
  constructor(
    private readonly clock: Clock,
    private readonly mayGive: () => boolean = () => true,
  ) {
    this.workSoon = coalesced(clock, () => this.work());
  }

  /** A newer link of the same name replaces the older. The shares stay until the member declares. */
  join(name: string, send: (message: ToMember) => void): CoordinatorEnd {
    const member = this.members.get(name) ?? new Member((one) => this.willSend(one));
    this.members.set(name, member);
    const ownSend = (message: ToMember): void => send(message);
    member.send = ownSend;
    member.declaring = [];
    member.outbox = [];
    member.toldMembers = 0;
    this.cancelTimer ??= every(this.clock, TICK_MS, () => this.tick());
    return {
      message: (message) => void (member.send === ownSend && this.receive(member, message)),
      close: (gone) => {
        if (member.send !== ownSend) return;
        member.send = undefined;
        if (gone) this.expire(name, member);
      },
    };
  }

  stop(): void {
    this.cancelTimer?.();
    this.cancelTimer = undefined;
  }

  private receive(member: Member, message: FromMember): void {
    member.unheardMs = 0;
    this.setSilent(member, false);
    if (message.type === 'declare') {
      invariant(member.declaring, 10, 'a second declaration of shares');
      if (member.declaring.push(...message.items) > MAX_HOLDINGS)
        throw new Error('too many shares');
      if (message.last) this.declare(member, member.declaring);
    } else if (message.type === 'wants' && !member.declaring) {
      for (const { key, id } of message.releases) {
        if (member.ids.get(key) === id) this.remove(member, key);
      }
      for (const want of message.items) this.want(member, want);
    }
  }

  private declare(member: Member, items: readonly DeclaredShare[]): void {
    member.declaring = undefined;
    for (const key of member.ids.keys()) this.remove(member, key);
    for (const { key, id, state, has } of items) {
      if (this.holdings >= MAX_HOLDINGS) return;
      this.remove(member, key);
      if (!state && !this.byKey.has(key)) this.addWhole(member, key, id);
      else {
        const holding = new Holding(member, id, state ? has : EVERYTHING);
        if (state) holding.report(state);
        this.addHolding(member, key, holding);
      }
    }
  }

  private want(member: Member, { key, id, state }: Want): void {
    if (member.ids.get(key) !== id) {
      this.remove(member, key);
      const overflows = this.holdings >= MAX_HOLDINGS;
      if (overflows || (!this.byKey.has(key) && this.mayGive())) {
        if (overflows) this.onOverflow?.();
        else this.addWhole(member, key, id);
        return void member.tell({ key, id, debtMs: 0 });
      }
      this.addHolding(member, key, new Holding(member, id));
    }
    const division = this.byKey.get(key);
    // A want from the holder of the whole has crossed the message that gave it the whole.
    if (!state || !(division instanceof Division)) return;
    division.report(division.holdings.get(member)!, state, this.clock.monotonicMs());
    this.markDue(division);
  }

  private addWhole(member: Member, key: string, id: number): void {
    this.byKey.set(key, member);
    member.ids.set(key, id);
    this.holdings++;
  }

  private addHolding(member: Member, key: string, holding: Holding): void {
    const found = this.byKey.get(key);
    const division = found instanceof Division ? found : new Division(key);
    if (found instanceof Member) {
      division.holdings.set(found, new Holding(found, found.ids.get(key)!, EVERYTHING));
      found.divisions.add(division);
    }
    this.byKey.set(key, division);
    division.holdings.set(member, holding);
    member.divisions.add(division);
    member.ids.set(key, holding.id);
    this.holdings++;
    this.markDue(division);
  }

  private remove(member: Member, key: string): void {
    if (!member.ids.delete(key)) return;
    this.holdings--;
    const division = this.byKey.get(key);
    if (!(division instanceof Division)) return void this.byKey.delete(key);
    division.holdings.delete(member);
    member.divisions.delete(division);
    this.markDue(division);
  }

  private markDue(division: Division): void {
    this.due.add(division);
    this.workSoon();
  }

  private willSend(member: Member): number {
    this.withOutput.add(member);
    this.workSoon();
    return ++this.seq;
  }

  private work(): void {
    let left = this.mayGive() ? DIVISIONS_A_TURN : 0;
    for (const division of this.due) {
      if (left-- <= 0) break;
      this.due.delete(division);
      this.divide(division);
      if (left === 0) this.workSoon();
    }
    for (const member of this.withOutput) {
      this.withOutput.delete(member);
      for (const items of inPieces(member.outbox.splice(0), ROWS_A_MESSAGE)) {
        member.send?.({ type: 'shares', items });
      }
    }
  }

  private divide(division: Division): void {
    const { key, holdings } = division;
    const nowMs = this.clock.monotonicMs();
    if (holdings.size > 1) return division.divide(nowMs);
    const [last] = holdings.values();
    if (!last) return void this.byKey.delete(key);
    const member = last.holder as Member;
    // A member that can't hear of it must not keep the whole from a newcomer.
    if (!member.send || member.declaring) return;
    division.giveWhole(last, nowMs);
    member.divisions.delete(division);
    this.byKey.set(key, member);
  }

  private tick(): void {
    for (const [name, member] of this.members) {
      const isIdle = member.send && member.ids.size === 0;
      member.unheardMs = isIdle ? 0 : member.unheardMs + TICK_MS;
      if (member.unheardMs >= EXPIRY_MS) this.expire(name, member);
      else this.setSilent(member, member.unheardMs >= SILENT_MS);
    }
    const count = this.members.size;
    for (const member of this.members.values()) {
      if (member.toldMembers !== count) member.send?.({ type: 'members', count });
      member.toldMembers = count;
    }
    if (this.due.size > 0) this.workSoon();
    if (count === 0) this.stop();
  }

  private setSilent(member: Member, silent: boolean): void {
    if (member.silent === silent) return;
    member.silent = silent;
    for (const division of member.divisions) this.markDue(division);
  }

  private expire(name: string, member: Member): void {
    for (const key of member.ids.keys()) this.remove(member, key);
    member.outbox = [];
    if (!member.send) return void this.members.delete(name);
    if (member.declaring) return;
    member.declaring = [];
    member.send({ type: 'expired' });
  }
}
