import type { Cancel, Clock } from '../../shared/clock.js';
import type { Heartbeat, Membership } from './masters-table.js';

/** The renewer beats by itself when the last heartbeat was this long ago. */
const RENEW_AFTER_MS = 200;
/** A main thread that sends no heartbeat for this long is stuck and not busy, so its lease may end. */
export const LONGEST_BUSY_MS = 10_000;

/**
 * The renewer runs a master's heartbeats on their thread. It fills each gap that a busy main thread
 * leaves between them, so that load slows a master down and does not cost it the lease.
 */
export class Renewer {
  private cancel: Cancel = () => {};

  constructor(
    private readonly run: (heartbeat: Heartbeat) => Membership,
    private readonly clock: Pick<Clock, 'monotonicMs' | 'after'>,
    /** This is told when a heartbeat was sent, once it has renewed the lease. */
    private readonly renewed: (sentAtMs: number) => void,
  ) {}

  /** A heartbeat that fails throws, and its caller tries it again. */
  beat(heartbeat: Heartbeat): Membership {
    this.stop();
    const untilMs = this.clock.monotonicMs() + LONGEST_BUSY_MS;
    const membership = this.send(heartbeat);
    if (membership.alive) this.renewLater({ id: heartbeat.id, info: heartbeat.info }, untilMs);
    return membership;
  }

  stop(): void {
    this.cancel();
  }

  private send(heartbeat: Heartbeat): Membership {
    const sentAtMs = this.clock.monotonicMs();
    const membership = this.run(heartbeat);
    if (membership.alive) this.renewed(sentAtMs);
    return membership;
  }

  /** Messages stay in the table until the main thread has named them, so a renewal loses none. */
  private renewLater(renewal: Heartbeat, untilMs: number): void {
    this.cancel = this.clock.after(RENEW_AFTER_MS, () => {
      if (this.clock.monotonicMs() >= untilMs) return;
      try {
        if (!this.send(renewal).alive) return;
      } catch {
        // The main thread's next heartbeat meets a lasting fault too, and reports it.
      }
      this.renewLater(renewal, untilMs);
    });
  }
}
