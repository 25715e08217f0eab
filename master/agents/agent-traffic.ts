import { ACCOUNT } from '../../shared/accounts/counters.js';
import { isAccountUnit } from '../../shared/accounts/counters.js';
import { quarterAt } from '../../shared/calendar.js';
import type { Clock } from '../../shared/clock.js';
import { sum } from '../../shared/collections.js';
import type { Report } from '../../shared/wire/fields.js';

/** Reports come in batches, so a rate is the average of this many whole seconds. */
const RATE_SECONDS = 5;

/** This sums the reports of one agent. Bytes that count in two units are here twice. */
export class AgentTraffic {
  readonly sinceMs: number;
  readonly bytes = { down: 0, up: 0 };

  /** The newest second comes last, and may still be filling. */
  private readonly seconds: { second: number; down: number; up: number }[] = [];

  constructor(private readonly clock: Clock) {
    this.sinceMs = clock.wallMs();
  }

  add(report: Report): void {
    const second = this.second();
    if (this.seconds.at(-1)?.second !== second) this.seconds.push({ second, down: 0, up: 0 });
    if (this.seconds.length > RATE_SECONDS + 1) this.seconds.shift();
    const slot = this.seconds.at(-1)!;
    // An old backlog is not live traffic, so it adds nothing to the rate.
    const oldestLive = quarterAt(this.clock.wallMs()) - 1;
    for (const usage of report.usage) {
      // An account's rows repeat bytes that the sites' rows have.
      if (isAccountUnit(usage.unit)) continue;
      if (usage.unit === ACCOUNT) continue;
      for (const direction of ['down', 'up'] as const) {
        const bytes = sum(usage[direction]);
        this.bytes[direction] += bytes;
        if (usage.quarter >= oldestLive) slot[direction] += bytes;
      }
    }
  }

  perSecond(direction: 'down' | 'up'): number {
    const now = this.second();
    const whole = this.seconds.filter(({ second }) => second < now && second >= now - RATE_SECONDS);
    return Math.round(sum(whole.map((slot) => slot[direction])) / RATE_SECONDS);
  }

  private second(): number {
    return Math.floor(this.clock.monotonicMs() / 1000);
  }
}
