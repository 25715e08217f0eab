import { sum } from '../../shared/collections.js';
import { WHOLE } from '../../shared/wire/shares.js';

/** Demand is measured in periods of this length, and averaged over the last few. */
export const PERIOD_MS = 200;
const PERIODS = 5;

/** Open transfers want this much even while nothing moves, so that they can start again. */
const LEAST_BYTES = WHOLE / 200;
const BYTES_HEADROOM = 1.04;
const REQUESTS_HEADROOM = 1.05;
/** Transfers that waited for this part of a period would have used more. */
const BACKLOGGED = 0.8;

/** This is the average of an amount over the last periods, as a part of its limit. */
class Average {
  private readonly parts: number[] = [];

  add(part: number): number {
    if (this.parts.push(part) > PERIODS) this.parts.shift();
    return sum(this.parts) / this.parts.length;
  }
}

/** Works out how much of a byte rate this process wants, from what its transfers did. */
export class ByteDemand {
  /** Nothing is known of a new transfer, so it starts with a fair share. */
  wants = WHOLE;
  private readonly average = new Average();
  private backloggedPeriods = 1;

  /** `used` and `has` are parts of WHOLE, and `waited` is a fraction of the period. */
  measure(used: number, has: number, waited: number): void {
    const average = this.average.add(used);
    this.backloggedPeriods = waited >= BACKLOGGED ? this.backloggedPeriods + 1 : 0;
    // One busy period may be a single large write, and a large share would then go unused.
    const wants = [Math.min(average, used * 2) * BYTES_HEADROOM, has + WHOLE / 25][
      this.backloggedPeriods
    ];
    this.wants = Math.ceil(Math.min(WHOLE, Math.max(LEAST_BYTES, wants ?? WHOLE)));
  }
}

/** Works out how much of a request rate this process wants, counting refused requests too. */
export class RequestDemand {
  count = 0;
  wants = 0;
  private readonly average = new Average();

  measure(perSecond: number, periodMs: number): void {
    const used = (this.count * 1000 * WHOLE) / (perSecond * periodMs);
    this.count = 0;
    // The cap keeps one period of a flood from claiming everything for the periods that follow.
    const average = this.average.add(Math.min(used, 2 * WHOLE));
    this.wants = Math.ceil(Math.min(WHOLE, average * REQUESTS_HEADROOM));
  }
}
