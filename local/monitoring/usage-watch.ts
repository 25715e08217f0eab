import type { Logger } from 'pino';
import type { Registry } from 'prom-client';
import { every, type Cancel, type Clock } from '../../shared/clock.js';
import { expose } from '../../shared/metrics.js';
import type { Gate } from '../gate.js';
import { RequestCounts } from './request-counts.js';

const CHECK_EVERY_MS = 2000;
const MAX_SENTENCE_LENGTH = 400;
/** A program may well send its usage in batches, so one that has sent any gets this long. */
const API_BATCH_WAIT_MS = 15 * 60_000;

/** These proxies ask before a request, and report its bytes later by another way. */
const EXTERNAL_PROXIES = {
  nginx: 'nginx',
  squid: 'Squid',
  caddy: 'Caddy',
  gost: 'GOST',
  api: 'GET /check',
} as const;

type ExternalProxy = keyof typeof EXTERNAL_PROXIES;

/** A source, such as an access log or a poller, may know by itself that it is not counting. */
interface UsageSource {
  /** The result is a sentence for the operator, while something keeps the source from counting. */
  problem(): string | undefined;
}

export interface LogSource extends UsageSource {
  readonly path: string;
  /** This is true while there is no file at the path. */
  readonly missing: boolean;
}

/** When usage does not arrive, the watch says so in the log, in a metric and to the master. */
export class UsageWatch {
  readonly counts: Readonly<Record<ExternalProxy, RequestCounts>> = {
    nginx: new RequestCounts(),
    squid: new RequestCounts(),
    caddy: new RequestCounts(),
    gost: new RequestCounts(),
    api: new RequestCounts(),
  };
  readonly stop: Cancel;
  private readonly logs: LogSource[] = [];
  private readonly sources = new Map<string, UsageSource>();
  private readonly warnings = new Map<string, string>();

  constructor(
    private readonly context: { gate: Gate; log: Logger; metrics: Registry },
    private readonly clock: Clock,
  ) {
    for (const proxy of Object.keys(EXTERNAL_PROXIES) as ExternalProxy[]) {
      this.add(proxy, { problem: () => this.problemOf(proxy) });
    }
    expose(context.metrics, [
      {
        name: 'weir_agent_not_counting',
        help: '1 while traffic of a front end, access log or poller is not being counted.',
        label: 'source',
        read: () =>
          Object.fromEntries([...this.sources.keys()].map((key) => [key, this.warnings.has(key)])),
      },
    ]);
    this.stop = every(clock, CHECK_EVERY_MS, () => this.check());
  }

  /** `key` names the source in the metric and in the log. */
  add(key: string, source: UsageSource): void {
    this.sources.set(key, source);
  }

  addLog(source: LogSource): void {
    this.logs.push(source);
    this.add(`access_log ${source.path}`, source);
  }

  reported(proxy: ExternalProxy): void {
    const { counts } = this;
    counts[proxy].reported++;
    // A helper of release 0.2.0 runs until Squid is reconfigured, and asks like any other program.
    if (proxy === 'squid' && counts.squid.admitted === 0) counts.api.reported++;
  }

  private check(): void {
    const { gate, log } = this.context;
    for (const counts of Object.values(this.counts)) {
      counts.sample(this.clock.monotonicMs(), gate.full);
    }
    for (const [source, state] of this.sources) {
      const sentence = state.problem()?.slice(0, MAX_SENTENCE_LENGTH);
      if (sentence === this.warnings.get(source)) continue;
      gate.setWarning(source, sentence);
      if (sentence === undefined) {
        this.warnings.delete(source);
        log.info({ source }, 'the warning about uncounted traffic is withdrawn');
      } else {
        this.warnings.set(source, sentence);
        log.warn({ source }, sentence);
      }
    }
  }

  private problemOf(proxy: ExternalProxy): string | undefined {
    const counts = this.counts[proxy];
    const waitMs = proxy === 'api' && counts.reported > 0 ? API_BATCH_WAIT_MS : undefined;
    const overdue = counts.isOverdue(this.clock.monotonicMs(), waitMs);
    const cause = this.causeOf(proxy, overdue);
    if (!counts.waiting || !cause) return undefined;
    return `Requests are admitted for ${EXTERNAL_PROXIES[proxy]}, but no bytes are counted: ${cause}.`;
  }

  /** A cause that is certain is given at once, and a likely one only when usage is `overdue`. */
  private causeOf(proxy: ExternalProxy, overdue: boolean): string | false {
    if (proxy === 'api') {
      return overdue && 'no POST /usage follows. A program that only asks should add probe=1';
    }
    const compare = `Compare its config with what "weir config ${proxy}" prints`;
    if (proxy === 'gost') return overdue && `its observer sends no traffic figures. ${compare}`;
    if (this.logs.length === 0) return "the agent's config has no access_log line";
    const pathsOf = (logs: LogSource[]): string => logs.map(({ path }) => path).join(' or ');
    const missing = this.logs.filter((log) => log.missing);
    // Caddy 2.6 makes its log only when the first response ends.
    const certain = missing.length === this.logs.length && proxy !== 'caddy';
    if (missing.length > 0 && (certain || overdue)) {
      return `there is no file ${pathsOf(missing)}. ${compare}`;
    }
    return overdue && `none of them has appeared in ${pathsOf(this.logs)}. ${compare}`;
  }
}
