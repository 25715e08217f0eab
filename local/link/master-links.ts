import type { Logger } from 'pino';
import type { Cancel, Clock } from '../../shared/clock.js';
import type { Endpoint } from '../../shared/net/address.js';
import { PartitionSet } from '../../shared/partitions.js';
import type { FromAgent, Welcome } from '../../shared/wire/agent.js';
import type { MasterList } from '../../shared/wire/masters.js';
import { Uplink, type MasterMessage, type UplinkServer } from './uplink.js';

/** A master ends its links when its partitions change, and they are back sooner than this. */
const ASK_CONFIGURED_AFTER_MS = 500;

/** A link lasts from a master's welcome until its connection ends, and keeps its partitions. */
export interface MasterLink {
  readonly send: (message: FromAgent) => void;
  readonly welcome: Welcome;
  readonly partitions: PartitionSet;
  /** This ends the link, and dials again. */
  restart(reason: string): void;
}

export interface LinksListener {
  digest(): string | null;
  welcomed(link: MasterLink): void;
  message(link: MasterLink, message: Exclude<MasterMessage, { type: 'masters' }>): void;
  unlinked(link: MasterLink): void;
  /** The list is for the next start, when the configured servers may be gone. */
  listChanged(list: MasterList | null): void;
}

export interface LinksParts {
  readonly servers: readonly UplinkServer[];
  /** This dials a master that another master has named. */
  readonly dialerFor?: (endpoint: Endpoint) => UplinkServer['dial'];
  /** The master shows this client as a worker of the agent with this name. */
  readonly workerOf?: string;
  readonly clock: Clock;
  readonly log: Logger;
  readonly random: () => number;
}

/**
 * An agent has one link to its master or, where many masters share a ledger, one to each. No two links
 * have a partition in common.
 */
export class MasterLinks {
  readonly open = new Set<MasterLink>();

  /** This dials the configured servers. Among many masters it only fetches their list. */
  private readonly configured: Uplink;
  private readonly listed = new Map<string, Uplink>();
  private version = -1;
  private cancelAsking: Cancel | undefined;
  private stopped = false;

  constructor(
    private readonly listener: LinksListener,
    private readonly parts: LinksParts,
  ) {
    this.configured = this.uplinkTo(parts.servers);
  }

  start(saved: MasterList | null | undefined): void {
    this.configured.start();
    if (saved) this.follow(saved);
  }

  stop(reason: string): void {
    this.stopped = true;
    this.cancelAsking?.();
    for (const uplink of [this.configured, ...this.listed.values()]) uplink.stop(reason);
  }

  private uplinkTo(servers: readonly UplinkServer[], master?: string): Uplink {
    const { listener } = this;
    let link: MasterLink | undefined;
    const uplink: Uplink = new Uplink(
      servers,
      {
        master,
        digest: () => listener.digest(),
        masters: (list) => this.hear(list),
        welcomed: (send, welcome) => {
          const { assignment } = welcome;
          const partitions = assignment
            ? PartitionSet.parse(assignment.partitions)
            : PartitionSet.ALL;
          const fresh = {
            send,
            welcome,
            partitions,
            restart: (why: string) => uplink.restart(why),
          };
          if (!this.makeWayFor(fresh, uplink)) return;
          this.open.add((link = fresh));
          listener.welcomed(link);
          if (assignment) this.hear(assignment.list);
        },
        message: (message) => {
          if (message.type === 'masters') this.hear(message);
          else listener.message(link!, message);
        },
        unlinked: () => {
          if (!link || !this.open.delete(link)) return;
          listener.unlinked(link);
          if (master !== undefined && this.open.size === 0) this.askConfiguredSoon();
        },
      },
      this.parts,
    );
    return uplink;
  }

  /** This ends the links that the new one replaces. It returns false if it has ended the new one. */
  private makeWayFor(link: MasterLink, uplink: Uplink): boolean {
    const { assignment } = link.welcome;
    if (!assignment) {
      if (this.version < 0) return true;
      // The ledger has been moved to SQLite, where only the configured servers count.
      this.follow({ version: -1, masters: [] });
      this.listener.listChanged(null);
      if (uplink !== this.configured) this.configured.restart('there is one master again');
      return uplink === this.configured;
    }
    const rivals = [...this.open].filter(({ partitions }) => partitions.overlaps(link.partitions));
    const isOld = rivals.some(
      ({ welcome }) => (welcome.assignment?.epoch ?? -1) > assignment.epoch,
    );
    for (const loser of isOld ? [link] : rivals) loser.restart('another master has its partitions');
    if (isOld) return false;
    this.cancelAsking?.();
    this.cancelAsking = undefined;
    this.configured.stop('the masters are known');
    return true;
  }

  /** Without a link any list is taken, as the ledger may have been made afresh with a lower version. */
  private hear(list: MasterList): void {
    if (list.version === this.version || (list.version < this.version && this.open.size > 0))
      return;
    const { version, masters } = list;
    this.follow(list);
    this.listener.listChanged({ version, masters });
  }

  private follow({ version, masters }: MasterList): void {
    this.version = version;
    for (const [id, uplink] of this.listed) {
      if (masters.some((master) => master.id === id)) continue;
      this.listed.delete(id);
      uplink.stop('this master has been replaced');
    }
    for (const { id, host, port } of masters) {
      const dial = this.listed.has(id) ? undefined : this.parts.dialerFor?.({ host, port });
      if (!dial) continue;
      this.listed.set(id, this.uplinkTo([{ endpoint: { host, port }, dial }], id));
      this.listed.get(id)!.start();
    }
  }

  private askConfiguredSoon(): void {
    if (this.stopped || this.version < 0) return;
    this.cancelAsking ??= this.parts.clock.after(ASK_CONFIGURED_AFTER_MS, () =>
      this.configured.restart('no master is linked'),
    );
  }
}
