import { setTimeout as pause } from 'node:timers/promises';
import type { XrayConfig } from '../../../shared/config/types.js';
import { watchFile } from '../../../shared/daemon/watch.js';
import { messageOf } from '../../../shared/failure.js';
import { formatSocketAddress } from '../../../shared/net/address.js';
import type { FrontEnd, WatchedContext } from '../front-end.js';
import { XrayApi } from './api.js';
import { Connections } from './connections.js';
import { gapsOf } from './gaps.js';
import { monotonicMs } from './run.js';
import { POLL_MS, Session } from './session.js';
import { readSettings, type XraySettings } from './settings.js';

const RECONNECT_MS = 2 * POLL_MS;

/** Neither the program nor its file need be there yet, as a panel may start them later. */
export async function startXray(config: XrayConfig, context: WatchedContext): Promise<FrontEnd> {
  const poller = new Poller(config, { ...context, log: context.log.child({ xray: config.file }) });
  const watch = await watchFile(config.file, () => poller.load(), context.log);
  poller.load();
  context.watch.add(`xray ${config.file}`, poller);
  const running = poller.run();
  return {
    async close() {
      poller.stop();
      await Promise.all([running, watch.close()]);
    },
  };
}

class Poller {
  private readonly startedMs = monotonicMs();
  private readonly connections: Connections;
  private settings: XraySettings | undefined;
  private session: Session | undefined;
  private fileFault: string | undefined;
  private apiFault: string | undefined;
  private stopped = false;

  constructor(
    private readonly config: XrayConfig,
    private readonly context: WatchedContext,
  ) {
    this.connections = new Connections(config.dst, context, (email) =>
      this.session?.noticeConnection(email),
    );
  }

  /** After a file that cannot be read, what was read before stays in force. */
  load(): void {
    const { config, context } = this;
    try {
      this.settings = readSettings(config);
      const gaps = gapsOf(this.settings, { liveCut: false });
      for (const { sentence } of gaps) context.log.warn(`${config.file}: ${sentence}`);
      const gap = gaps.find(({ severity }) => severity === 'error');
      this.fileFault = gap && `${gap.sentence}. "weir config xray" prints what to add`;
      context.log.info({ users: this.settings.users.size }, `read ${config.file}`);
    } catch (error) {
      this.fileFault = messageOf(error);
      context.log.error(this.fileFault);
    }
  }

  problem(): string | undefined {
    const cause =
      (this.context.gate.full ? 'the agent can keep no more usage now' : undefined) ??
      (this.session?.working ? undefined : this.apiFault) ??
      this.fileFault ??
      this.session?.fault() ??
      this.connections.fault;
    return cause && `Not every user of ${this.config.file} is being counted and limited: ${cause}.`;
  }

  async run(): Promise<void> {
    await Promise.all([this.pollOn(), this.followOn()]);
  }

  stop(): void {
    this.stopped = true;
    this.session?.end();
  }

  private async pollOn(): Promise<void> {
    for (; !this.stopped; await pause(RECONNECT_MS)) {
      const address = this.settings?.api;
      if (!address) {
        this.apiFault = undefined;
        continue;
      }
      let api: XrayApi | undefined;
      try {
        api = await XrayApi.connect(address);
        const { config, context, startedMs } = this;
        const settings = (): XraySettings => this.settings!;
        this.session = await Session.start(api, { config, context, settings, startedMs });
        context.log.info('connected to the API');
        if (!this.stopped) await this.session.serve();
      } catch (error) {
        const fault = `cannot use the API at ${formatSocketAddress(address)}: ${messageOf(error)}`;
        if (fault !== this.apiFault || this.session?.working) this.context.log.error(fault);
        this.apiFault = fault;
      } finally {
        this.session = undefined;
        api?.close();
      }
    }
  }

  /** Connections are followed while the API is down too, so that they can still be closed. */
  private async followOn(): Promise<void> {
    for (; !this.stopped; await pause(POLL_MS)) {
      if (this.settings && this.context.gate.ready) await this.connections.follow(this.settings);
    }
    await this.connections.close();
  }
}
