import type { Logger } from 'pino';
import { coalesced, every, type Cancel, type Clock } from '../../shared/clock.js';
import { inPieces } from '../../shared/collections.js';
import { SILENT_MS } from '../../shared/shares/coordinator.js';
import { MAX_ROWS } from '../../shared/wire/fields.js';
import {
  RENEW_MS,
  ROWS_A_MESSAGE,
  type AddressInUse,
  type FromMember,
  type MemberEnd,
  type ToMember,
  type Want,
} from '../../shared/wire/shares.js';
import { PERIOD_MS } from './demand.js';
import { HeldShare, type ShareLink } from './held-share.js';
import type { LocalLimits } from './local-limits.js';

/** An ask may have to wait for a silent member, or for a new master. That is no sign of a loss. */
const LEAST_ANSWER_WAIT_MS = 2 * SILENT_MS;

/** This is one process's side of the link to one coordinator, with all the shares that it holds. */
export class ShareClient implements MemberEnd, ShareLink {
  lost = false;
  /** A process that has never heard from its coordinator takes itself to be the only member. */
  members = 1;
  /** The coordinator may ask which addresses a user has active. */
  addressesOf: (user: string) => AddressInUse[] = () => [];

  private readonly shares = new Map<string, HeldShare>();
  /** These shares are divided, or have no answer yet. */
  private readonly watched = new Set<HeldShare>();
  private readonly toTell = new Set<HeldShare>();
  private releases: { key: string; id: number }[] = [];
  private ids = 0;
  private send: ((message: FromMember) => void) | undefined;
  private sentAtMs = -Infinity;
  /** This counts periods in which this process ran, so that a stall of its own is no loss. */
  private unansweredMs = 0;
  private cancelTimer: Cancel | undefined;
  private owesWarning = false;
  private stopped = false;
  private readonly flushSoon: () => void;

  /** After `timeoutMs` without the coordinator, requests no longer wait for it. */
  constructor(
    readonly clock: Clock,
    private readonly timeoutMs: number,
    private readonly log?: Logger,
  ) {
    this.flushSoon = coalesced(clock, () => this.flush());
    this.keepTicking();
  }

  /** `released` runs if the client gives the share back by itself, because it is unused. */
  take(key: string, local: LocalLimits, released: () => void): HeldShare {
    if (this.owesWarning) {
      this.log?.warn(
        'the master is too old for scope=fleet, so this agent holds such zones on its own',
      );
      this.owesWarning = false;
    }
    const share = new HeldShare(this, key, ++this.ids, local, released);
    this.shares.set(key, share);
    this.watch(share);
    this.changed(share);
    this.keepTicking();
    return share;
  }

  release(share: HeldShare): void {
    const { key, id } = share;
    this.shares.delete(key);
    this.watched.delete(share);
    this.toTell.delete(share);
    share.detach();
    if (!this.send) return;
    this.releases.push({ key, id });
    this.flushSoon();
  }

  changed(share: HeldShare): void {
    if (this.shares.get(share.key) !== share) return;
    this.toTell.add(share);
    this.flushSoon();
  }

  watch(share: HeldShare): void {
    this.watched.add(share);
  }

  linked(send: ((message: FromMember) => void) | undefined): void {
    this.send = send;
    this.owesWarning = !send;
    if (send) return this.declare();
    this.members = 1;
    this.setLost(true);
  }

  unlinked(): void {
    this.send = undefined;
    this.releases = [];
    this.keepTicking();
  }

  message(message: ToMember): void {
    switch (message.type) {
      case 'members':
        this.members = message.count;
        return;
      case 'expired':
        return this.declare();
      case 'list-addresses': {
        const items = this.addressesOf(message.user).slice(0, MAX_ROWS);
        return this.send?.({ type: 'addresses', query: message.query, items });
      }
      case 'shares':
        this.unansweredMs = 0;
        this.setLost(false);
        for (const update of message.items) {
          const share = this.shares.get(update.key);
          if (share?.id === update.id) share.receive(update);
        }
    }
  }

  stop(): void {
    this.send = undefined;
    this.pause();
    this.stopped = true;
  }

  private declare(): void {
    const nowMs = this.clock.monotonicMs();
    const items = Array.from(this.shares.values(), (share) => share.declaration(nowMs));
    this.toTell.clear();
    this.releases = [];
    for (const piece of inPieces(items, ROWS_A_MESSAGE)) {
      this.send?.({ type: 'declare', items: piece, last: false });
    }
    this.send?.({ type: 'declare', items: [], last: true });
    this.sentAtMs = nowMs;
    this.unansweredMs = 0;
    this.setLost(false);
  }

  private setLost(lost: boolean): void {
    if (lost === this.lost) return;
    this.lost = lost;
    for (const share of [...this.watched]) share.followLink();
  }

  private flush(): void {
    const nowMs = this.clock.monotonicMs();
    const items: Want[] = [];
    for (const share of this.toTell) {
      this.toTell.delete(share);
      if (share.isUnused(nowMs)) {
        this.release(share);
        share.released();
      } else if (this.send && !share.isWhole) {
        items.push({ key: share.key, id: share.id, state: share.state(nowMs) });
      }
    }
    for (const releases of inPieces(this.releases.splice(0), ROWS_A_MESSAGE)) {
      this.post(releases, []);
    }
    for (const piece of inPieces(items, ROWS_A_MESSAGE)) this.post([], piece);
  }

  private post(releases: { key: string; id: number }[], items: Want[]): void {
    this.sentAtMs = this.clock.monotonicMs();
    this.send?.({ type: 'wants', releases, items });
  }

  private keepTicking(): void {
    if (!this.stopped) this.cancelTimer ??= every(this.clock, PERIOD_MS, () => this.tick());
  }

  private pause(): void {
    this.cancelTimer?.();
    this.cancelTimer = undefined;
  }

  private tick(): void {
    const nowMs = this.clock.monotonicMs();
    let awaitsAnswer = !this.send;
    for (const share of this.watched) {
      if (share.isWhole) this.watched.delete(share);
      else share.tick(nowMs);
      awaitsAnswer ||= share.awaitsAnswer;
    }
    this.unansweredMs = awaitsAnswer ? this.unansweredMs + PERIOD_MS : 0;
    const waitMs = this.send ? Math.max(this.timeoutMs, LEAST_ANSWER_WAIT_MS) : this.timeoutMs;
    if (this.unansweredMs > waitMs) this.setLost(true);
    if (this.shares.size === 0) {
      if (this.send || this.lost) this.pause();
    } else if (nowMs - this.sentAtMs > RENEW_MS - PERIOD_MS) this.post([], []);
  }
}
