import { setTimeout as pause } from 'node:timers/promises';
import { deserialize } from 'node:v8';
import type { Logger } from 'pino';
import type { Registry } from 'prom-client';
import { systemClock } from '../../shared/clock.js';
import type { AgentConfig, SocketAddress } from '../../shared/config/types.js';
import { openLogs, type Logs } from '../../shared/daemon/logs.js';
import { Teardown } from '../../shared/daemon/teardown.js';
import { Failure, messageOf } from '../../shared/failure.js';
import { inheritSockets, stopAccepting } from '../../shared/net/listen.js';
import { VERSION } from '../../shared/version.js';
import { startForwardProxy } from '../front-ends/forward-proxy/forward-proxy.js';
import type { FrontEnd, FrontEndContext, LoginChecks } from '../front-ends/front-end.js';
import { startReverseProxy } from '../front-ends/reverse-proxy/reverse-proxy.js';
import { startTcpProxy } from '../front-ends/tcp-proxy/tcp-proxy.js';
import type { Runtime } from '../runtime.js';
import { ShareClient } from '../shaping/share-client.js';
import { reportVacantSlots, slotConfig, takeSlot } from '../worker-slots.js';
import type { LiveSettings, Setup, SupervisorCalls, ToSupervisor, WorkerCalls } from './calls.js';
import type * as FrontEnds from './front-ends.js';
import { Ipc, type Port } from './ipc.js';
import { mergeMetrics } from './metrics.js';
import { DRAIN_MS } from './pool.js';
import { proxyAddresses } from './ports.js';

const POLL_MS = 25;
/** When a reload retires a worker, the clients that it has just accepted get this long to ask. */
const FIRST_REQUEST_WAIT_MS = 2000;
/** The slot may still be held by worker 1, which reports its spool, or by an earlier worker. */
const SLOT_WAIT_MS = 15_000;
/** If the supervisor does not answer for this long, a worker takes an equal part of each limit. */
const SHARE_WAIT_MS = 5000;

/** A worker is an agent with a link and a spool of its own, and with the supervisor's ports. */
export class Worker {
  private readonly supervisor: ToSupervisor;
  private readonly proxies: FrontEnd[] = [];
  private readonly otherFrontEnds: FrontEnd[] = [];
  private readonly teardown = new Teardown();
  private readonly stopping = new AbortController();
  private config!: AgentConfig;
  private live!: LiveSettings;
  private logs: Logs | undefined;
  private runtime: Runtime | undefined;
  private shares: ShareClient | undefined;
  /** Other processes go on with these addresses when this worker leaves them. */
  private sharedAddresses: SocketAddress[] = [];
  private starting: Promise<boolean> | undefined;
  private drainMs = Infinity;
  private closingOthers: Promise<unknown> | undefined;
  private ending: Promise<void> | undefined;

  /** `embeddedLog` is given to a worker that runs in the supervisor's process. */
  constructor(
    port: Port,
    private readonly exit: (status: number) => void,
    private readonly embeddedLog?: Logger,
  ) {
    this.supervisor = new Ipc<WorkerCalls, SupervisorCalls>(port, {
      start: (settings) => {
        this.live = settings;
        this.starting = this.start(settings).then(
          () => true,
          (error: unknown) => this.fail(error),
        );
      },
      update: (settings) => this.update(settings),
      ping: (_, reply) => reply(this.runtime?.rulesDigest()),
      shares: (message) => this.shares?.message(message),
      reopenLogs: () => this.reopenLogs(),
      metrics: (_, reply) => void this.runtime?.metrics.getMetricsAsJSON().then(reply),
      closeProxies: (drainMs, reply) => {
        this.shareAddresses();
        proxyAddresses(this.config).forEach(stopAccepting);
        void this.closeProxies(drainMs).then(reply);
      },
      stop: (drainMs) => this.stop(drainMs),
    });
    this.supervisor.onOverflow = () => {
      this.log?.error('a worker ends, because the supervisor has ceased to read its calls');
      this.stop(0);
    };
  }

  reopenLogs(): void {
    this.logs?.reopen();
  }

  /** This ends the worker. A later call with a shorter time overtakes an earlier one. */
  stop(drainMs: number): void {
    if (drainMs >= this.drainMs) return;
    this.drainMs = drainMs;
    this.stopping.abort();
    void (async () => {
      if ((await this.starting) === false) return;
      // Only the proxies can be closed a second time, with a shorter time.
      const closeOthers = (): Promise<unknown> =>
        Promise.all(this.otherFrontEnds.map((frontEnd) => frontEnd.close(drainMs)));
      this.sharedAddresses.forEach(stopAccepting);
      await Promise.all([this.closeProxies(drainMs), (this.closingOthers ??= closeOthers())]);
      await (this.ending ??= this.end());
    })();
  }

  crashed(err: Error): void {
    this.log?.fatal({ err }, 'crashed');
  }

  private get log(): Logger | undefined {
    return this.embeddedLog ?? this.logs?.log;
  }

  private async start({ slot, sockets, ticketSecret, ...setup }: Setup): Promise<void> {
    if (setup.version !== VERSION) {
      throw new Failure(`Weir ${VERSION} has replaced ${setup.version}; restart the agent`);
    }
    const config = (this.config = deserialize(Buffer.from(setup.config, 'base64')) as AgentConfig);
    const log = this.embeddedLog ?? (this.logs = openLogs(config)).log.child({ worker: slot });
    // Only worker 1 needs these. It loads them first, so that it does not link long before it listens.
    const frontEnds = slot === 1 && (await import('./front-ends.js'));
    const runtime = (this.runtime = await this.waitForSlot(slot, log));
    if (!runtime) return;
    this.teardown.defer(() => runtime.stop());
    this.update(this.live);
    if (slot > 1) await this.untilRulesAreCurrent(runtime);
    if (this.stopping.signal.aborted) return;

    inheritSockets(sockets);
    if (!this.embeddedLog) this.shareAddresses();
    const { gate, metrics } = runtime;
    const loginChecks = (frontEnd: string): LoginChecks => this.loginChecks(frontEnd);
    const context = { gate, metrics, log, ticketSecret, loginChecks };
    await (frontEnds ? this.startAsFirst(frontEnds, runtime, context) : this.startProxies(context));
    if (!this.embeddedLog) log.info(`worker ${slot} is listening`);
    this.supervisor.notify('serving', true);
  }

  private async startProxies(context: FrontEndContext): Promise<void> {
    const { config, proxies } = this;
    for (const one of config.reverseProxies) proxies.push(await startReverseProxy(one, context));
    for (const one of config.forwardProxies) proxies.push(await startForwardProxy(one, context));
    for (const one of config.tcpProxies) proxies.push(await startTcpProxy(one, context));
  }

  private async startAsFirst(
    { startFrontEnds, watchedContext }: typeof FrontEnds,
    runtime: Runtime,
    common: FrontEndContext,
  ): Promise<void> {
    const { config, teardown, stopping } = this;
    const allMetrics = (): Promise<Registry> => this.allMetrics(runtime);
    const context = watchedContext(config, { ...common, allMetrics }, teardown);
    await this.startProxies(context);
    for await (const one of startFrontEnds(config, context)) this.otherFrontEnds.push(one);
    const asWorker = { ...config, workerOf: config.name, takesNoShares: true };
    const isTaken = (slot: number): boolean => this.live.takenSlots.includes(slot);
    const reporting = reportVacantSlots(asWorker, isTaken, runtime, common.log, stopping.signal);
    teardown.defer(() => reporting);
  }

  private update(live: LiveSettings): void {
    const { runtime, live: before } = this;
    this.live = live;
    if (!runtime) return;
    runtime.reload(live.zones);
    for (const key of Object.keys({ ...before.warnings, ...live.warnings })) {
      runtime.gate.setWarning(key, live.warnings[key]);
    }
    // Without a proxy, worker 1 decides every request, and needs the whole of each limit.
    if (proxyAddresses(this.config).length === 0) return;
    runtime.divideAllowance(live.processes);
    if (live.processes > 1) this.shares ??= this.shareZones(runtime);
  }

  /** Workers share ordinary zones as agents share those with `scope=fleet`, but need no master. */
  private shareZones({ shaped }: Runtime): ShareClient {
    const client = new ShareClient(systemClock, SHARE_WAIT_MS);
    client.linked((message) => this.supervisor.notify('shares', message));
    shaped.setCoordinator('agent', client);
    this.teardown.defer(() => client.stop());
    return client;
  }

  private shareAddresses(): void {
    this.sharedAddresses = [...proxyAddresses(this.config), this.config.api];
  }

  private async waitForSlot(slot: number, log: Logger): Promise<Runtime | undefined> {
    const { config } = this;
    const takesNoShares = proxyAddresses(config).length === 0;
    const further = { ...config, workerOf: config.name, takesNoShares };
    const own = slot === 1 ? config : slotConfig(further, slot);
    const deadlineMs = performance.now() + (this.embeddedLog ? 0 : SLOT_WAIT_MS);
    while (!this.stopping.signal.aborted) {
      const runtime = await takeSlot(own, log, performance.now() < deadlineMs);
      if (runtime) return runtime;
      await pause(POLL_MS);
    }
    return undefined;
  }

  /** A worker with no rules, or with old ones from its spool, leaves the clients to the others. */
  private async untilRulesAreCurrent(runtime: Runtime): Promise<void> {
    let current = false;
    const isWaiting = (): boolean => !current && !this.stopping.signal.aborted;
    while (isWaiting()) {
      const digest = runtime.rulesDigest();
      if (digest) this.supervisor.call('areRulesCurrent', digest, (yes) => (current ||= yes));
      await pause(POLL_MS);
    }
  }

  /** The supervisor does these, so that their limits hold for the agent and not for each worker. */
  private loginChecks(frontEnd: string): LoginChecks {
    const { supervisor } = this;
    supervisor.notify('openLogins', frontEnd);
    return {
      failed: (name, address, reason) =>
        supervisor.notify('loginFailed', { frontEnd, name, address, reason }),
      compare: (password, hash, done) =>
        void supervisor.call('comparePassword', { frontEnd, password, hash }, done),
      close: async () => {},
    };
  }

  private async allMetrics({ metrics }: Runtime): Promise<Registry> {
    const own = await metrics.getMetricsAsJSON();
    return new Promise((resolve) =>
      this.supervisor.call('exchangeMetrics', own, (rest) => resolve(mergeMetrics([own, ...rest]))),
    );
  }

  private async closeProxies(drainMs: number): Promise<void> {
    this.supervisor.notify('serving', false);
    if (drainMs > DRAIN_MS) await pause(FIRST_REQUEST_WAIT_MS);
    await Promise.all(this.proxies.map((proxy) => proxy.close(drainMs)));
  }

  private async end(): Promise<void> {
    const metrics = await this.runtime?.metrics.getMetricsAsJSON();
    await this.teardown.run();
    this.supervisor.notify('ending', { metrics });
    this.supervisor.flush(() => this.exit(0));
  }

  private async fail(error: unknown): Promise<false> {
    if (!(error instanceof Failure)) this.log?.error({ err: error }, messageOf(error));
    await Promise.all([...this.proxies, ...this.otherFrontEnds].map((one) => one.close(0)));
    await this.teardown.run();
    this.supervisor.notify('ending', { failure: messageOf(error) });
    this.supervisor.flush(() => this.exit(1));
    return false;
  }
}
