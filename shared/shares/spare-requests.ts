import { LeakyBucket } from '../leaky-bucket.js';
import { MAX_ROWS } from '../wire/fields.js';
import { WHOLE, type MemberState, type ShareAnswer } from '../wire/shares.js';

/** Asks cross a network, so their true spacing is lost. A steady stream may make up for this long. */
const CATCH_UP_MS = 50;
/** Sums of intervals such as 1000/3 ms are not exact. */
const ROUNDING_MS = 1e-4;
/** A small part of the burst is less than one request, and would refuse most uneven traffic. */
const LEAST_BURST = 2;
/** With no spare rate at all, a member may ask again after this long. */
const NONE_SPARE_MS = 100;

/**
 * This bucket has the part of a request rate that no member holds. A low rate can't be cut into
 * useful shares, so it stays here, and members ask for each request.
 */
export class SpareRequests {
  private readonly bucket = new LeakyBucket();
  private part = 0;
  private perSecond: number | undefined;

  debtMs(nowMs: number): number {
    return Math.max(0, this.bucket.debtMs(nowMs));
  }

  /** Any rate that is added comes with the debt that its last holder had. */
  resize(part: number, addedDebtMs: number, nowMs: number): void {
    if (part > this.part) this.bucket.blend(1 - this.part / part, addedDebtMs, nowMs);
    this.part = part;
  }

  take(
    count: number,
    { requestsPerSecond, burst }: MemberState['limits'],
    nowMs: number,
  ): Pick<ShareAnswer, 'requests' | 'retryMs'> {
    const requests: number[] = [];
    if (count === 0 || requestsPerSecond === null) return { requests };
    if (this.part === 0) return { requests, retryMs: NONE_SPARE_MS };
    this.bucket.scaleDebt((this.perSecond ?? requestsPerSecond) / requestsPerSecond, nowMs);
    this.perSecond = requestsPerSecond;
    const intervalMs = 1000 / requestsPerSecond;
    const costMs = (intervalMs * WHOLE) / this.part;
    const burstMs = Math.max(burst * intervalMs, this.part < WHOLE ? LEAST_BURST * costMs : 0);
    while (requests.length < Math.min(count, MAX_ROWS)) {
      const debtMs = this.debtMs(nowMs);
      const retryMs = debtMs - burstMs;
      if (retryMs > ROUNDING_MS) return { requests, retryMs };
      requests.push(debtMs);
      this.bucket.charge(costMs, nowMs, CATCH_UP_MS);
    }
    return { requests };
  }
}
