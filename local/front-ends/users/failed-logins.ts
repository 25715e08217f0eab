import { Counter } from 'prom-client';
import { sharedMetric } from '../../../shared/metrics.js';
import { MAX_UID_LENGTH } from '../../../shared/uid.js';
import type { FrontEndContext, LoginFault } from '../front-end.js';

const PERIOD_MS = 60_000;
const MAX_LINES_A_PERIOD = 20;

/**
 * This counts one front end's failed logins, and logs a sample, since any client can cause them.
 */
export class FailedLogins {
  private readonly counter: Counter;
  /** The logins that have had their line in this period. */
  private readonly logged = new Set<string>();
  private periodEndMs = 0;
  private unlogged = 0;

  constructor(
    private readonly frontEnd: string,
    private readonly context: Pick<FrontEndContext, 'log' | 'metrics'>,
  ) {
    this.counter = sharedMetric(Counter, context.metrics, {
      name: 'weir_login_failures_total',
      help: 'Logins with an unknown name or a wrong password.',
      labelNames: ['front_end', 'reason'],
    });
    for (const reason of ['unknown-user', 'wrong-password']) {
      this.counter.labels(frontEnd, reason).inc(0);
    }
  }

  add(name: string, address: string, reason: LoginFault): void {
    this.counter.labels(this.frontEnd, reason).inc();
    if (performance.now() >= this.periodEndMs) {
      this.periodEndMs = performance.now() + PERIOD_MS;
      this.logged.clear();
    }
    const login = {
      user: name.slice(0, MAX_UID_LENGTH),
      client: address.slice(0, MAX_UID_LENGTH),
      reason,
    };
    const key = JSON.stringify(login);
    if (this.logged.has(key) || this.logged.size >= MAX_LINES_A_PERIOD) {
      this.unlogged++;
      return;
    }
    this.logged.add(key);
    const unlogged = this.unlogged || undefined;
    this.context.log.warn({ ...login, unlogged }, `${this.frontEnd}: failed login`);
    this.unlogged = 0;
  }
}
