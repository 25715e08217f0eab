import { randomBytes } from 'node:crypto';
import { serialize } from 'node:v8';
import type { Logger } from 'pino';
import { Registry } from 'prom-client';
import { systemClock } from '../../shared/clock.js';
import { getOrAdd } from '../../shared/collections.js';
import type { AgentConfig } from '../../shared/config/types.js';
import { Failure } from '../../shared/failure.js';
import { expose, PROCESS_METRICS } from '../../shared/metrics.js';
import { Coordinator, type CoordinatorEnd } from '../../shared/shares/coordinator.js';
import { VERSION } from '../../shared/version.js';
import type { LoginChecks } from '../front-ends/front-end.js';
import { loginChecks } from '../front-ends/users/login-checks.js';
import type { LiveSettings, Metrics } from './calls.js';
import { inOwnProcess, inThisProcess, type Launch } from './launch.js';
import { addCounters } from './metrics.js';
import { RETIRE_MS, WorkerPool } from './pool.js';
import { HeldPorts, proxyAddresses } from './ports.js';
import { SupervisedWorker } from './supervised-worker.js';

/**
 * The supervisor is the process that `weir local` starts. It holds the ports, keeps the workers
 * running, and has what must outlive any of them: the shares of zones, and the limits on logins.
 *
 * An agent that starts with one worker has it embedded in this process. When a second one serves,
 * the embedded worker finishes its transfers and hands its slot over to a process of its own.
 */
export class Supervisor {
  private readonly pool: WorkerPool<SupervisedWorker>;
  private readonly coordinator = new Coordinator(systemClock);
  private readonly logins = new Map<string, LoginChecks>();
  private readonly ticketSecret = randomBytes(32).toString('hex');
  private readonly metrics = new Registry();
  private readonly processMetrics = new Registry();
  private endedCounters: Metrics = [];
  private live: LiveSettings;
  private count: number;
  private ports: HeldPorts | undefined;
  /** This is set from the start until the embedded worker has ended. */
  private embedded: Launch | undefined;
  private handingOver = false;
  /** This is set until worker 1 serves for the first time. */
  private starting: { resolve(): void; reject(error: Error): void } | undefined;

  constructor(
    private readonly config: AgentConfig,
    private readonly log: Logger,
  ) {
    this.count = config.workers;
    this.live = { zones: config.zones, processes: 0, takenSlots: [], warnings: {} };
    this.pool = new WorkerPool({
      spawn: (slot, ended) => this.spawn(slot, ended),
      resized: (processes) => this.update({ processes }),
      setWarning: (key, sentence) => this.setWarning(key, sentence),
      clock: systemClock,
      log,
    });
    expose(this.metrics, [
      {
        name: 'weir_agent_workers',
        help: 'Workers that accept connections.',
        read: () => this.workers.filter(({ serving }) => serving).length,
      },
      {
        name: 'weir_agent_worker_restarts_total',
        help: 'Workers that ended by themselves, and were replaced.',
        read: () => this.pool.restarts,
      },
    ]);
    const gauges = PROCESS_METRICS.filter(({ name }) => !name.endsWith('_total'));
    expose(this.processMetrics, gauges);
  }

  /** This resolves when worker 1 serves. If that fails, nothing is left open. */
  async start(): Promise<void> {
    if (this.count === 1) this.embedded = await inThisProcess(this.log);
    else this.ports = await HeldPorts.open(this.config);
    await new Promise<void>((resolve, reject) => {
      this.starting = { resolve, reject };
      this.pool.resize(1);
    });
    this.resize();
  }

  reopenLogs(): void {
    for (const { ipc } of this.workers) ipc?.notify('reopenLogs', undefined);
  }

  async reload({ zones, workers }: Pick<AgentConfig, 'zones' | 'workers'>): Promise<void> {
    if (workers > 1) this.ports ??= await HeldPorts.adopt(this.config);
    this.count = workers;
    this.update({ zones });
    this.resize();
  }

  async stop(): Promise<void> {
    this.count = 0;
    this.handingOver = false;
    this.ports?.close();
    await this.pool.stop();
    this.coordinator.stop();
    await Promise.all([...this.logins.values()].map((checks) => checks.close()));
  }

  private get workers(): SupervisedWorker[] {
    return [...this.pool.workers.values()];
  }

  /** While the embedded worker accepts no clients, a second one must stay for them. */
  private resize(): void {
    this.pool.resize(this.handingOver ? Math.max(this.count, 2) : this.count);
  }

  private update(change: Partial<LiveSettings>): void {
    this.live = { ...this.live, ...change, takenSlots: this.pool.takenSlots };
    for (const { ipc } of this.workers) ipc?.notify('update', this.live);
  }

  private setWarning(key: string, sentence: string | undefined): void {
    if (this.live.warnings[key] === sentence) return;
    const warnings = { ...this.live.warnings };
    if (sentence === undefined) delete warnings[key];
    else warnings[key] = sentence;
    this.update({ warnings });
  }

  private spawn(slot: number, ended: (how: string) => void): SupervisedWorker {
    const { config, ticketSecret, coordinator } = this;
    const setup = { config: serialize(config).toString('base64'), slot, version: VERSION };
    let member: CoordinatorEnd | undefined;
    const join = (): CoordinatorEnd =>
      coordinator.join(String(slot), (message) => worker.ipc?.notify('shares', message));
    const worker: SupervisedWorker = new SupervisedWorker(
      (slot === 1 && this.embedded) || inOwnProcess(slot, this.ports!.descriptorsFor(slot)),
      { ...setup, ticketSecret, ...this.live },
      {
        shares: (message) => (member ??= join()).message(message),
        areRulesCurrent: (digest, reply) => reply(this.areRulesCurrent(digest)),
        exchangeMetrics: (own, reply) => {
          worker.metrics = own;
          void this.metricsBeside(worker).then(reply);
        },
        openLogins: (frontEnd) => void this.loginChecks(frontEnd),
        loginFailed: ({ frontEnd, name, address, reason }) =>
          this.loginChecks(frontEnd).failed(name, address, reason),
        comparePassword: ({ frontEnd, password, hash }, reply) =>
          this.loginChecks(frontEnd).compare(password, hash, reply),
      },
      {
        serves: () => this.serves(slot),
        ended: (how) => {
          member?.close(true);
          this.endedCounters = addCounters(this.endedCounters, worker.metrics);
          if (slot === 1) this.embedded = undefined;
          if (this.starting) {
            this.failStart(
              worker.failure ?? `worker 1 ended while starting (${how})`,
              this.starting,
            );
          }
          ended(how);
          if (slot === 1 && !worker.hasServed) this.endIfUseless(how);
        },
      },
    );
    return worker;
  }

  private serves(slot: number): void {
    this.pool.serves(slot);
    this.starting?.resolve();
    this.starting = undefined;
    if (slot === 1 && this.handingOver) {
      this.handingOver = false;
      this.resize();
    } else if (slot > 1 && slot <= this.count && this.embedded && !this.handingOver) {
      this.handingOver = true;
      this.log.info('worker 1 moves to a process of its own when its open transfers have ended');
      this.pool.workers.get(1)?.ipc?.call('closeProxies', RETIRE_MS, () => this.pool.renew(1));
    }
  }

  private failStart(how: string, starting: { reject(error: Error): void }): void {
    void this.stop().finally(() => starting.reject(new Failure(how)));
  }

  /** Clients would wait at the open ports for ever, and a service manager would see no fault. */
  private endIfUseless(how: string): void {
    const keepsEnding = 'worker 1' in this.live.warnings;
    if (!keepsEnding) return;
    // Only the proxies run in the further workers.
    if (proxyAddresses(this.config).length === 0)
      throw new Failure(`the agent ends, because worker 1 cannot start: ${how}`);
    if (this.workers.some(({ serving }) => serving)) return;
    throw new Failure(`the agent ends, because no worker can start: ${how}`);
  }

  private areRulesCurrent(digest: string): boolean {
    const serving = this.workers.filter((worker) => worker.serving);
    // The answers come in time for the next question, so a frozen worker holds up nobody.
    for (const worker of serving) worker.ping();
    return serving.length === 0 || serving.some((worker) => worker.rulesDigest === digest);
  }

  private loginChecks(frontEnd: string): LoginChecks {
    const { log, metrics } = this;
    return getOrAdd(this.logins, frontEnd, () => loginChecks(frontEnd, { log, metrics }));
  }

  private async metricsBeside(asker: SupervisedWorker): Promise<Metrics[]> {
    const others = (): SupervisedWorker[] => this.workers.filter((worker) => worker !== asker);
    await Promise.all(others().map((worker) => worker.refreshMetrics()));
    // An embedded worker has already measured this process.
    const registries = this.embedded ? [this.metrics] : [this.metrics, this.processMetrics];
    const own = await Promise.all(registries.map((registry) => registry.getMetricsAsJSON()));
    return [...own, this.endedCounters, ...others().map(({ metrics }) => metrics)];
  }
}
