import { setTimeout as pause } from 'node:timers/promises';
import { deserialize } from 'node:v8';
import type { Logger } from 'pino';
import type { AgentConfig } from '../../shared/config/types.js';
import { openLogs, type Logs } from '../../shared/daemon/logs.js';
import { Failure, messageOf } from '../../shared/failure.js';
import { inheritSockets, stopAccepting } from '../../shared/net/listen.js';
import { VERSION } from '../../shared/version.js';
import { serveApi } from '../api/server.js';
import type { FrontEnd, LoginChecks } from '../front-ends/front-end.js';
import type { Runtime } from '../runtime.js';
import type { ShareClient } from '../shaping/share-client.js';
import { slotConfig, takeSlot } from '../worker-slots.js';
import type { LiveSettings, PrimaryCalls, Setup, ToPrimary, WorkerCalls } from './calls.js';
import { Ipc } from './ipc.js';
import { passToPrimary } from './passed-api.js';
import { DRAIN_MS } from './pool.js';
import { proxyAddresses, servesApi, startProxies } from './proxies.js';
import { shareZones } from './shares.js';

const POLL_MS = 25;
/** When a reload removes a worker, the clients that it has just accepted get this long to ask. */
const FIRST_REQUEST_WAIT_MS = 2000;
/** The slot may still be held by the primary, which reports its spool, or by an earlier worker. */
const SLOT_WAIT_MS = 15_000;

/** A further worker is an agent with a link and a spool of its own, and with the primary's ports. */
export class Worker {
  private readonly primary: ToPrimary;
  private readonly frontEnds: FrontEnd[] = [];
  private logs: Logs | undefined;
  private runtime: Runtime | undefined;
  private shares: ShareClient | undefined;
  private live: LiveSettings | undefined;
  private starting: Promise<void> | undefined;
  private drainMs = Infinity;
  private ending: Promise<void> | undefined;

  constructor() {
    this.primary = new Ipc<WorkerCalls, PrimaryCalls>(process, {
      start: (settings) => {
        this.update(settings);
        this.starting = this.start(settings).catch((error: unknown) => this.fail(error));
      },
      update: (settings) => this.update(settings),
      shares: (message) => this.shares?.message(message),
      reopenLogs: () => this.reopenLogs(),
      metrics: (_, reply) => void this.runtime?.metrics.getMetricsAsJSON().then(reply),
      stop: (drainMs) => this.stop(drainMs),
    });
    this.primary.onOverflow = () => {
      this.logs?.log.error('a worker ends, because the first worker has ceased to read its calls');
      this.stop(0);
    };
  }

  reopenLogs(): void {
    this.logs?.reopen();
  }

  /** This ends the process. A later call with a shorter time overtakes an earlier one. */
  stop(drainMs: number): void {
    if (drainMs >= this.drainMs) return;
    this.drainMs = drainMs;
    void (async () => {
      await this.starting;
      stopAccepting();
      this.primary.notify('serving', false);
      if (drainMs > DRAIN_MS) await pause(FIRST_REQUEST_WAIT_MS);
      await Promise.all(this.frontEnds.map((frontEnd) => frontEnd.close(drainMs)));
      await (this.ending ??= this.end());
    })();
  }

  crashed(err: Error): void {
    this.logs?.log.fatal({ err }, 'crashed');
  }

  private get stopping(): boolean {
    return this.drainMs < Infinity;
  }

  private update(live: LiveSettings): void {
    this.live = live;
    this.runtime?.reload(live.zones);
    this.runtime?.divideAllowance(live.processes);
  }

  private async start({ slot, sockets, ticketSecret, ...setup }: Setup): Promise<void> {
    if (setup.version !== VERSION) {
      throw new Failure(`Weir ${VERSION} has replaced ${setup.version}; restart the agent`);
    }
    const config = deserialize(Buffer.from(setup.config, 'base64')) as AgentConfig;
    this.logs = openLogs(config);
    const log = this.logs.log.child({ worker: slot });
    const runtime = (this.runtime = await this.waitForSlot(config, slot, log));
    if (!runtime) return;
    this.update(this.live!);
    await this.untilSameRules(runtime);
    if (this.stopping) return;

    this.shares = shareZones(runtime.shaped, (message) => this.primary.notify('shares', message));
    inheritSockets(sockets);
    const { gate, metrics } = runtime;
    const loginChecks = (frontEnd: string): LoginChecks => this.loginChecks(frontEnd);
    const context = { gate, metrics, log, ticketSecret, loginChecks };
    for await (const proxy of startProxies(config, context)) this.frontEnds.push(proxy);
    if (servesApi(config)) {
      this.frontEnds.push(await serveApi(config.api, passToPrimary(this.primary), log));
    }
    log.info(`worker ${slot} is listening`);
    this.primary.notify('serving', true);
  }

  private async waitForSlot(
    config: AgentConfig,
    slot: number,
    log: Logger,
  ): Promise<Runtime | undefined> {
    const takesNoShares = proxyAddresses(config).length === 0;
    const own = slotConfig({ ...config, workerOf: config.name, takesNoShares }, slot);
    const deadlineMs = performance.now() + SLOT_WAIT_MS;
    while (!this.stopping) {
      const runtime = await takeSlot(own, log, performance.now() < deadlineMs);
      if (runtime) return runtime;
      await pause(POLL_MS);
    }
    return undefined;
  }

  /** A worker with no rules, or with old ones from its spool, leaves the clients to the others. */
  private async untilSameRules(runtime: Runtime): Promise<void> {
    let wanted: string | null = null;
    let asking = false;
    while (!this.stopping && runtime.rulesDigest() !== wanted) {
      if (!asking) {
        asking = true;
        this.primary.call('rulesDigest', undefined, (digest) => {
          wanted = digest;
          asking = false;
        });
      }
      await pause(POLL_MS);
    }
  }

  /** The primary does both, so that their limits hold for the agent and not for each worker. */
  private loginChecks(frontEnd: string): LoginChecks {
    const { primary } = this;
    return {
      failed: (name, address, reason) =>
        primary.notify('loginFailed', { frontEnd, name, address, reason }),
      compare: (password, hash, done) =>
        void primary.call('comparePassword', { frontEnd, password, hash }, done),
      close: async () => {},
    };
  }

  private async end(): Promise<void> {
    const metrics = await this.runtime?.metrics.getMetricsAsJSON();
    await this.runtime?.stop();
    this.primary.notify('ending', { metrics });
    this.primary.flush(() => process.exit(0));
  }

  private async fail(error: unknown): Promise<never> {
    if (!(error instanceof Failure)) this.logs?.log.error({ err: error }, messageOf(error));
    await Promise.all(this.frontEnds.map((frontEnd) => frontEnd.close(0)));
    await this.runtime?.stop();
    this.primary.notify('ending', { failure: messageOf(error) });
    await new Promise<void>((written) => this.primary.flush(written));
    process.exit(1);
  }
}
