import { randomBytes } from 'node:crypto';
import { serialize } from 'node:v8';
import type { Logger } from 'pino';
import type { Registry } from 'prom-client';
import { systemClock } from '../../shared/clock.js';
import { getOrAdd } from '../../shared/collections.js';
import type { AgentConfig } from '../../shared/config/types.js';
import { expose } from '../../shared/metrics.js';
import { descriptorsOf } from '../../shared/net/listen.js';
import type { CoordinatorEnd } from '../../shared/shares/coordinator.js';
import { VERSION } from '../../shared/version.js';
import type { ApiHandlers } from '../api/server.js';
import type { LoginChecks } from '../front-ends/front-end.js';
import { loginChecks } from '../front-ends/users/login-checks.js';
import type { Runtime } from '../runtime.js';
import { reportVacantSlots } from '../worker-slots.js';
import type { LiveSettings, Metrics } from './calls.js';
import { addCounters, mergeMetrics } from './metrics.js';
import { servePassed } from './passed-api.js';
import { WorkerPool } from './pool.js';
import { proxyAddresses, servesApi } from './proxies.js';
import { WorkerShares } from './shares.js';
import { WorkerProcess } from './worker-process.js';

/**
 * The process that `weir local` starts is the primary, and is worker 1 itself. This class starts the
 * further workers, and does for them what must happen in one place.
 */
export class Primary {
  /** The primary's own front ends share these parts with those of the further workers. */
  readonly context = {
    ticketSecret: randomBytes(32).toString('hex'),
    loginChecks: (frontEnd: string): LoginChecks => this.loginChecks(frontEnd),
    allMetrics: (): Promise<Registry> => this.allMetrics(),
  };

  private readonly pool: WorkerPool<WorkerProcess>;
  private readonly logins = new Map<string, LoginChecks>();
  private readonly stopping = new AbortController();
  private live: LiveSettings;
  private api: ApiHandlers | undefined;
  private shares: WorkerShares | undefined;
  private reporting: Promise<void> | undefined;
  private endedCounters: Metrics = [];

  constructor(
    private readonly config: AgentConfig,
    private readonly runtime: Runtime,
    private readonly log: Logger,
  ) {
    this.live = { zones: config.zones, processes: 1 };
    this.pool = new WorkerPool({
      spawn: (slot, ended) => this.spawn(slot, ended),
      resized: (processes) => this.resized(processes),
      setWarning: (key, sentence) => runtime.gate.setWarning(key, sentence),
      clock: systemClock,
      log,
    });
    expose(runtime.metrics, [
      {
        name: 'weir_agent_workers',
        help: 'Workers that accept connections.',
        read: () => 1 + this.workers.filter(({ serving }) => serving).length,
      },
      {
        name: 'weir_agent_worker_restarts_total',
        help: 'Workers that ended by themselves, and were replaced.',
        read: () => this.pool.restarts,
      },
    ]);
  }

  /** The primary must already listen on all ports, as the workers inherit its sockets. */
  start(api: ApiHandlers): void {
    const { config, runtime, log, pool, stopping } = this;
    this.api = api;
    pool.resize(config.workers);
    const asWorker = { ...config, workerOf: config.name, takesNoShares: true };
    const isTaken = (slot: number): boolean => pool.isTaken(slot);
    this.reporting = reportVacantSlots(asWorker, isTaken, runtime, log, stopping.signal);
  }

  reopenLogs(): void {
    for (const { ipc } of this.workers) ipc?.notify('reopenLogs', undefined);
  }

  reload({ zones, workers }: Pick<AgentConfig, 'zones' | 'workers'>): void {
    this.update({ zones });
    this.pool.resize(workers);
  }

  async stop(): Promise<void> {
    this.stopping.abort();
    await Promise.all([this.pool.stop(), this.reporting]);
    // A worker's last login may have started a thread again after its front end was closed here.
    await Promise.all([...this.logins.values()].map((checks) => checks.close()));
  }

  private get workers(): WorkerProcess[] {
    return [...this.pool.workers.values()];
  }

  private loginChecks(frontEnd: string): LoginChecks {
    const context = { log: this.log, metrics: this.runtime.metrics };
    return getOrAdd(this.logins, frontEnd, () => loginChecks(frontEnd, context));
  }

  private async allMetrics(): Promise<Registry> {
    const { metrics } = this.runtime;
    if (this.workers.length === 0 && this.endedCounters.length === 0) return metrics;
    const [own] = await Promise.all([
      metrics.getMetricsAsJSON(),
      ...this.workers.map((worker) => worker.refreshMetrics()),
    ]);
    return mergeMetrics([own, this.endedCounters, ...this.workers.map((one) => one.metrics)]);
  }

  private resized(processes: number): void {
    // Only the proxies decide anything in further workers. Without any, the primary shares nothing.
    if (proxyAddresses(this.config).length === 0) return;
    this.update({ processes });
    if (processes > 1) return void (this.shares ??= new WorkerShares(this.runtime.shaped));
    this.shares?.stop();
    this.shares = undefined;
  }

  private update(change: Partial<LiveSettings>): void {
    this.live = { ...this.live, ...change };
    this.runtime.divideAllowance(this.live.processes);
    for (const { ipc } of this.workers) ipc?.notify('update', this.live);
  }

  private spawn(slot: number, ended: (how: string) => void): WorkerProcess {
    const { config, runtime } = this;
    const setup = {
      config: serialize(config).toString('base64'),
      slot,
      version: VERSION,
      sockets: descriptorsOf([
        ...(servesApi(config) ? [config.api] : []),
        ...proxyAddresses(config),
      ]),
      ticketSecret: this.context.ticketSecret,
    };
    let member: CoordinatorEnd | undefined;
    const join = (): CoordinatorEnd | undefined =>
      this.shares?.join(slot, (message) => worker.ipc?.notify('shares', message));
    const worker: WorkerProcess = new WorkerProcess(
      { ...setup, ...this.live },
      {
        ...servePassed(this.api!),
        shares: (message) => (member ??= join())?.message(message),
        rulesDigest: (_, reply) => reply(runtime.rulesDigest() ?? null),
        loginFailed: ({ frontEnd, name, address, reason }) =>
          this.loginChecks(frontEnd).failed(name, address, reason),
        comparePassword: ({ frontEnd, password, hash }, reply) =>
          this.loginChecks(frontEnd).compare(password, hash, reply),
      },
      (how) => {
        member?.close(true);
        this.endedCounters = addCounters(this.endedCounters, worker.metrics);
        ended(how);
      },
    );
    return worker;
  }
}
