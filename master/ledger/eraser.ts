import type { Clock } from '../../shared/clock.js';
import type { Journal } from './journal.js';

/** Late reports may bring back usage that was erased, so the eraser looks for work this often. */
const LOOK_EVERY_MS = 60_000;

/** The eraser runs the jobs that remove what the UIDs of erased accounts did. */
export class Eraser {
  private dueAtMs: number;

  constructor(
    private readonly journal: Journal,
    private readonly clock: Clock,
    /** This is called after a job has removed usage. */
    private readonly erased: () => void,
  ) {
    this.dueAtMs = clock.monotonicMs() + LOOK_EVERY_MS;
  }

  /** `done` runs when nothing is left to erase of the entries so far. */
  start(done?: () => void): void {
    this.journal.rollUp();
    this.runJobs(done);
  }

  tick(): void {
    if (this.clock.monotonicMs() >= this.dueAtMs) this.runJobs();
  }

  private runJobs(done?: () => void): void {
    this.dueAtMs = Infinity;
    this.journal.write('erase', this.clock.wallMs(), (count) => {
      this.dueAtMs = this.clock.monotonicMs() + LOOK_EVERY_MS;
      if (count === 0) return done?.();
      this.erased();
      this.runJobs(done);
    });
  }
}
