import type { Cancel, Clock } from '../../shared/clock.js';
import type { Heartbeat, Membership } from '../storage/masters-table.js';

/** A master grants for this long from the sending of its last heartbeat that got through. */
export const GRANT_FOR_MS = 1500;
/** Others fence a master once they have watched it stay silent for this long. No clock is shared. */
export const FENCE_AFTER_MS = 1800;
const PAUSE_MS = { usual: 100, hurried: 10 };
/** After a longer gap between answers the database may have been away, which silences everyone. */
const LONGEST_WATCHED_GAP_MS = 700;

/** Heartbeats run apart from all other jobs, so no rollup holds them up. */
export interface Heartbeats {
  /** It is tried until it works. */
  beat(heartbeat: Heartbeat, done: (membership: Membership) => void): void;
  /** The last heartbeat that renewed the lease was sent this long ago, here or by the `Renewer`. */
  renewalAgeMs(): number;
}

export interface LeaseOwner {
  /** There is work for the next heartbeat, or an answer is awaited. */
  readonly busy: boolean;
  nextHeartbeat(): Heartbeat;
  heard(membership: Membership, sent: Heartbeat): void;
}

/** The lease sends this master's heartbeats, and watches those of the others. */
export class PartitionLease {
  private heardAtMs = -Infinity;
  private readonly watched = new Map<string, { beat: number; sinceMs: number }>();
  private silent: { id: string; beat: number }[] = [];
  /** It is undefined while a heartbeat is on its way, and after `stop`. */
  private cancelPause: Cancel | undefined;
  private stopped = false;

  constructor(
    private readonly heartbeats: Heartbeats,
    private readonly owner: LeaseOwner,
    private readonly clock: Clock,
  ) {
    this.pause(0);
  }

  get held(): boolean {
    return this.lapsedForMs() < 0;
  }

  /** This is how long the lease has not been held, which is negative while it is. */
  lapsedForMs(): number {
    const hasJoined = this.heardAtMs > -Infinity;
    return hasJoined && !this.stopped ? this.heartbeats.renewalAgeMs() - GRANT_FOR_MS : Infinity;
  }

  hurry(): void {
    if (!this.cancelPause) return;
    this.cancelPause();
    this.pause(0);
  }

  stop(): void {
    this.stopped = true;
    this.cancelPause?.();
    this.cancelPause = undefined;
  }

  private pause(delayMs: number): void {
    this.cancelPause = this.clock.after(delayMs, () => this.send());
  }

  private send(): void {
    this.cancelPause = undefined;
    const sentAtMs = this.clock.monotonicMs();
    const heartbeat = { ...this.owner.nextHeartbeat(), silent: this.silent };
    this.heartbeats.beat(heartbeat, (membership) => {
      if (this.stopped) return;
      if (!membership.alive) this.stop();
      this.watch(membership, sentAtMs);
      this.owner.heard(membership, heartbeat);
      const isBusy = this.owner.busy || this.silent.length > 0;
      if (!this.stopped) this.pause(isBusy ? PAUSE_MS.hurried : PAUSE_MS.usual);
    });
  }

  /**
   * A beat was sent before it was first seen here, so its master stops granting within `GRANT_FOR_MS`
   * of that sighting. The fence itself fails if the master has beaten again.
   */
  private watch({ masters }: Membership, sentAtMs: number): void {
    const nowMs = this.clock.monotonicMs();
    const gapMs = Math.max(0, nowMs - this.heardAtMs - LONGEST_WATCHED_GAP_MS);
    this.heardAtMs = nowMs;
    const before = new Map(this.watched);
    this.watched.clear();
    this.silent = [];
    for (const { id, beat, fenced } of masters) {
      const known = before.get(id);
      const sinceMs = known?.beat === beat ? Math.min(nowMs, known.sinceMs + gapMs) : nowMs;
      this.watched.set(id, { beat, sinceMs });
      if (!fenced && sentAtMs - sinceMs >= FENCE_AFTER_MS) this.silent.push({ id, beat });
    }
  }
}
