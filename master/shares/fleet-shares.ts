import type { Logger } from 'pino';
import type { Clock } from '../../shared/clock.js';
import { getOrAdd } from '../../shared/collections.js';
import type { Channel } from '../../shared/link/channel.js';
import { Coordinator, MAX_HOLDINGS, type CoordinatorEnd } from '../../shared/shares/coordinator.js';
import type { ToAgent } from '../../shared/wire/agent.js';
import type { AddressInUse, FromMember } from '../../shared/wire/shares.js';

/** An agent that has not listed a user's addresses by then is left out. */
const LIST_WAIT_MS = 1000;
const WARN_EVERY_MS = 60_000;

interface AgentLink {
  readonly name: string;
  readonly channel: Channel<ToAgent>;
}

export interface AddressList {
  readonly items: (AddressInUse & { readonly agent: string })[];
  /** These agents did not answer in time. */
  readonly unanswered: string[];
}

type OnAddresses = (link: AgentLink, items: readonly AddressInUse[]) => void;

/** This runs the coordinator of zones with `scope=fleet` over the agents' links. */
export class FleetShares {
  readonly coordinator: Coordinator;

  private readonly ends = new Map<AgentLink, CoordinatorEnd>();
  private readonly queries = new Map<number, OnAddresses>();
  private lastQuery = 0;

  constructor(
    private readonly clock: Clock,
    log: Logger,
    mayGive: () => boolean,
  ) {
    this.coordinator = new Coordinator(clock, mayGive);
    let warnedAtMs = -Infinity;
    this.coordinator.onOverflow = () => {
      if (clock.monotonicMs() - warnedAtMs < WARN_EVERY_MS) return;
      warnedAtMs = clock.monotonicMs();
      log.warn(
        `agents hold ${MAX_HOLDINGS} shares of zones; further users are limited on each agent apart`,
      );
    };
  }

  /** An agent joins with its first message, so one of release 0.2.0 is never sent any. */
  receive(link: AgentLink, message: FromMember): void {
    if (message.type === 'addresses') return this.queries.get(message.query)?.(link, message.items);
    const join = (): CoordinatorEnd =>
      this.coordinator.join(link.name, (body) => link.channel.send({ type: 'shares', body }));
    getOrAdd(this.ends, link, join).message(message);
  }

  unlinked(link: AgentLink, hasStopped: boolean): void {
    this.ends.get(link)?.close(hasStopped);
    this.ends.delete(link);
  }

  /** Only the agents know which addresses are active, so each is asked. */
  listAddresses(user: string, done: (list: AddressList) => void): void {
    const query = ++this.lastQuery;
    const awaited = new Set(this.ends.keys());
    const items: AddressList['items'] = [];
    const finish = (): void => {
      cancel();
      this.queries.delete(query);
      done({ items, unanswered: Array.from(awaited, ({ name }) => name) });
    };
    const cancel = this.clock.after(awaited.size > 0 ? LIST_WAIT_MS : 0, finish);
    this.queries.set(query, (link, found) => {
      if (!awaited.delete(link)) return;
      items.push(...found.map((item) => ({ ...item, agent: link.name })));
      if (awaited.size === 0) finish();
    });
    for (const { channel } of awaited) {
      channel.send({ type: 'shares', body: { type: 'list-addresses', query, user } });
    }
  }

  stop(): void {
    this.coordinator.stop();
  }
}
