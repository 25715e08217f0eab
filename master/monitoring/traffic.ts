import { ACCOUNT } from '../../shared/accounts/counters.js';
import { isoTime, quarterAt } from '../../shared/calendar.js';
import type { Clock } from '../../shared/clock.js';
import { sum } from '../../shared/collections.js';
import type { Entry } from '../../shared/wire/entry.js';

export const TRAFFIC_SECONDS = 600;

/** Each series has the bytes reported in each of the last whole seconds, oldest first. */
export interface Traffic {
  /** The last second of the series ends at this time. */
  readonly until: string;
  readonly down: readonly number[];
  readonly up: readonly number[];
}

/** The meter sums every report that this server applies, from an agent or from a peer. */
export class TrafficMeter {
  readonly entries = { report: 0, topup: 0, reset: 0, undo: 0 };
  /** Bytes that count in two units are here twice. */
  readonly bytes = { down: 0, up: 0 };

  /** The ring has one slot more than is shown, for the second that is still filling. */
  private readonly ring = Array.from({ length: TRAFFIC_SECONDS + 1 }, () => ({
    second: NaN,
    down: 0,
    up: 0,
  }));

  constructor(private readonly clock: Clock) {}

  add(entry: Entry): void {
    if (entry.type === 'records' || (entry.type === 'reset' && entry.amended)) return;
    this.entries[entry.type]++;
    if (entry.type !== 'report') return;
    const second = this.second();
    const slot = this.ring.at(second % this.ring.length)!;
    if (slot.second !== second) Object.assign(slot, { second, down: 0, up: 0 });
    // An old backlog is not live traffic, and would dwarf all that is.
    const oldestLive = quarterAt(this.clock.wallMs()) - 1;
    for (const usage of entry.usage) {
      if (usage.unit === ACCOUNT) continue;
      const [down, up] = [sum(usage.down), sum(usage.up)];
      this.bytes.down += down;
      this.bytes.up += up;
      if (usage.quarter < oldestLive) continue;
      slot.down += down;
      slot.up += up;
    }
  }

  /** `seconds` must not exceed `TRAFFIC_SECONDS`. */
  recent(seconds: number): Traffic {
    const first = this.second() - seconds;
    const series = (direction: 'down' | 'up'): number[] =>
      Array.from({ length: seconds }, (_, i) => {
        const slot = this.ring.at((first + i) % this.ring.length)!;
        return slot.second === first + i ? slot[direction] : 0;
      });
    const untilMs = this.clock.wallMs() - (this.clock.monotonicMs() % 1000);
    return { until: isoTime(untilMs), down: series('down'), up: series('up') };
  }

  private second(): number {
    return Math.floor(this.clock.monotonicMs() / 1000);
  }
}
