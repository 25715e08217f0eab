const MINUTE_MS = 60_000;
/** No download manager opens so many at once: aria2 has up to 5 downloads of 16 connections. */
const MANY_REQUESTS = 100;
/** On a quiet site, requests that start in this many different minutes also count as many. */
const MANY_MINUTES = 10;

/**
 * This compares the requests admitted for one front end with the usage that it reports. Usage comes
 * only when a request ends, so it is overdue only when many have started and none has ended.
 */
export class RequestCounts {
  /** Both counts only grow. They are plain numbers, because admission is a hot path. */
  admitted = 0;
  reported = 0;

  private sampled = { admitted: 0, reported: 0 };
  /** These count the requests admitted since the last usage, and the minutes in which they came. */
  private requests = 0;
  private minutes = 0;
  private minuteEndMs = -Infinity;
  /** The wait for usage starts at this time, when the requests without it became many. */
  private manyAtMs = Infinity;

  get waiting(): boolean {
    return this.requests > 0;
  }

  isOverdue(nowMs: number, waitMs = MINUTE_MS): boolean {
    return nowMs - this.manyAtMs >= waitMs;
  }

  /** `paused` says that the agent itself takes no usage now, which is not the front end's fault. */
  sample(nowMs: number, paused: boolean): void {
    const { admitted, reported, sampled } = this;
    this.sampled = { admitted, reported };
    if (paused || reported > sampled.reported) {
      this.requests = this.minutes = 0;
      this.minuteEndMs = -Infinity;
      this.manyAtMs = Infinity;
    } else if (admitted > sampled.admitted) {
      this.requests += admitted - sampled.admitted;
      if (nowMs >= this.minuteEndMs) {
        this.minutes++;
        this.minuteEndMs = nowMs + MINUTE_MS;
      }
      if (this.requests >= MANY_REQUESTS || this.minutes >= MANY_MINUTES) {
        this.manyAtMs = Math.min(this.manyAtMs, nowMs);
      }
    }
  }
}
