import { setTimeout as pause } from 'node:timers/promises';
import { getOrAdd } from '../../../shared/collections.js';
import type { XrayConfig } from '../../../shared/config/types.js';
import { watchFile } from '../../../shared/daemon/watch.js';
import { messageOf } from '../../../shared/failure.js';
import { formatLocalEndpoint, type SocketAddress } from '../../../shared/net/address.js';
import type { FrontEnd, WatchedContext } from '../front-end.js';
import { XrayApi } from './api.js';
import { Connections } from './connections.js';
import { gapsOf } from './gaps.js';
import { monotonicMs } from './run.js';
import { POLL_MS, Session } from './session.js';
import { readSettings, type XraySettings } from './settings.js';

const RECONNECT_MS = 2 * POLL_MS;

/**
 * Neither the program nor its file need be there yet, as a panel may start them later. An agent's
 * pollers share `apiOwners`, the file of each API, so that two files never count one program twice.
 */
export async function startXray(
  config: XrayConfig,
  context: WatchedContext,
  apiOwners = new Map<string, string>(),
): Promise<FrontEnd> {
  const log = context.log.child({ xray: config.file });
  const poller = new Poller(config, { ...context, log }, apiOwners);
  const watch = await watchFile(config.file, () => poller.load(), log);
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
    private readonly apiOwners: Map<string, string>,
  ) {
    this.connections = new Connections(config, context, (email) =>
      this.session?.noticeConnection(email),
    );
  }

  /** After a file that cannot be read, what was read before stays in force. */
  load(): void {
    const { config, context } = this;
    try {
      const before = this.settings;
      this.settings = readSettings(config);
      if (before) this.connections.noticeEdit(before, this.settings);
      const gaps = gapsOf(this.settings, { liveCut: context.liveCut !== undefined });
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
      const name = 'port' in address ? formatLocalEndpoint(address) : address.path;
      await this.serve(address, name).catch((error: unknown) => {
        const fault = `cannot use the API at ${name}: ${messageOf(error)}`;
        if (fault !== this.apiFault || this.session?.working) this.context.log.error(fault);
        this.apiFault = fault;
      });
      this.session = undefined;
    }
  }

  private async serve(address: SocketAddress, name: string): Promise<void> {
    const { config, context, startedMs } = this;
    const owner = getOrAdd(this.apiOwners, name, () => config.file);
    if (owner !== config.file) throw new Error(`it is counted already, for ${owner}`);
    const api = await XrayApi.connect(address);
    try {
      const settings = (): XraySettings => this.settings!;
      this.session = await Session.start(api, { config, context, settings, startedMs });
      if (!this.stopped) await this.session.serve();
    } finally {
      api.close();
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
