import { WHOLE, type Amounts } from '../../shared/wire/shares.js';
import { ByteDemand, PERIOD_MS, RequestDemand } from './demand.js';
import type { LocalLimits } from './local-limits.js';

const DIRECTIONS = ['down', 'up'] as const;
/** A want is told again when it has changed by this much. */
const NOTICED_CHANGE = 0.02;
/** While a limit is not in demand, a want is told only when it passes this much of the share. */
const NEARLY_USED = 0.8;

/** Measures what this process wants of limits that other processes want too. */
export class Wants {
  readonly requests = new RequestDemand();
  /** So many users waited for a byte rate in the last period. */
  users = 1;

  private readonly bytes = { down: new ByteDemand(), up: new ByteDemand() };
  private mostConnections = 0;
  private connections = 0;
  private told: Amounts | undefined;
  private toldUsers = 1;

  constructor(
    private readonly local: LocalLimits,
    private measuredAtMs: number,
  ) {
    for (const way of DIRECTIONS) local.bandwidth(way)?.takeUsage(measuredAtMs);
    this.noteConnections(local.connections);
  }

  noteConnections(count: number): void {
    this.mostConnections = Math.max(this.mostConnections, count);
    this.connections = Math.max(this.connections, count);
  }

  measure(has: Amounts, nowMs: number): void {
    const { local } = this;
    const { rate, requestsPerSecond } = local.limits;
    const periodMs = nowMs - this.measuredAtMs;
    if (periodMs < PERIOD_MS / 2) return;
    this.measuredAtMs = nowMs;
    this.users = 1;
    for (const way of DIRECTIONS) {
      const usage = local.bandwidth(way)?.takeUsage(nowMs);
      if (!usage) continue;
      const used = (usage.bytes * 1000 * WHOLE) / (rate[way]! * periodMs);
      this.bytes[way].measure(used, has[way], usage.waitedMs / periodMs);
      this.users = Math.max(this.users, usage.users);
    }
    if (requestsPerSecond !== null) this.requests.measure(requestsPerSecond, periodMs);
    this.connections = Math.max(this.mostConnections, local.connections);
    this.mostConnections = local.connections;
  }

  /** A process that is `active` wants a little of each limit, and one that is not wants nothing. */
  current(active: boolean, requesting: boolean): Amounts {
    const { rate, requestsPerSecond, connections } = this.local.limits;
    return {
      down: active && rate.down !== null ? this.bytes.down.wants : 0,
      up: active && rate.up !== null ? this.bytes.up.wants : 0,
      requests: requesting && requestsPerSecond !== null ? Math.max(1, this.requests.wants) : 0,
      connections: active && connections !== null ? Math.max(1, this.connections) : 0,
    };
  }

  tell(wants: Amounts): Amounts {
    this.toldUsers = this.users;
    return (this.told = wants);
  }

  isWorthTelling(wants: Amounts, has: Amounts, tight: boolean): boolean {
    const { told } = this;
    if (!told || (tight && this.users !== this.toldUsers)) return true;
    return (Object.keys(wants) as (keyof Amounts)[]).some((limit) => {
      const [now, before] = [wants[limit], told[limit]];
      if (Math.abs(now - before) <= before * NOTICED_CHANGE) return false;
      return tight || now === 0 || before === 0 || now > has[limit] * NEARLY_USED;
    });
  }
}
