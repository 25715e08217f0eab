import type { SharedEvent } from '../../shared/wire/peer.js';
import type { Cluster } from '../cluster/cluster.js';
import type { EventExchange } from '../cluster/replication.js';
import { nextEvent, readStates } from './outbox.js';
import type { AlertStore } from './tables.js';

/** This many events fit a frame with room to spare, and go with each heartbeat. */
const EVENTS_A_MESSAGE = 250;
const SHARE_EVERY_MS = 100;

/**
 * This tells the other servers which events wait and which were delivered, and takes in what they
 * tell.
 */
export class EventSharing implements EventExchange {
  /** Each link has been told the states up to its position. A new link is told them all. */
  private readonly told = new WeakMap<object, number>();
  private sharedThrough = 0;
  private sharing = false;
  private readonly timer = setInterval(() => this.shareOwn(), SHARE_EVERY_MS);

  constructor(
    private readonly cluster: Cluster,
    private readonly store: AlertStore,
  ) {}

  newsFor(link: object): SharedEvent[] {
    const { events, through } = readStates(
      this.store.db,
      this.told.get(link) ?? 0,
      EVENTS_A_MESSAGE,
    );
    this.told.set(link, through);
    return events;
  }

  receive(events: readonly SharedEvent[]): void {
    this.store.write('mergeEvents', events);
  }

  close(): void {
    clearInterval(this.timer);
  }

  /** This runs even while no peer is linked, so that a master's events outlast its time as one. */
  private shareOwn(): void {
    const { cluster, store } = this;
    if (this.sharing || cluster.role !== 'master' || !nextEvent(store.db, this.sharedThrough))
      return;
    this.sharing = true;
    store.write('shareEvents', this.sharedThrough, (through) => {
      this.sharedThrough = through;
      this.sharing = false;
    });
  }
}
