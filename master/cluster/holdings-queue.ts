import { CounterMap, getOrAdd } from '../../shared/collections.js';
import type { HoldingsMessage } from '../../shared/wire/peer.js';
import type { Held, Holders } from '../grants/holders.js';
import type { Holder } from '../grants/holdings.js';

/** A message of this many rows fits a frame even with the longest names. */
const PAGE_ROWS = 500;
/** Past this many changes waiting for a slow follower, it gets whole lists instead. */
const MAX_CHANGES = 200_000;

/** One follower has yet to hear of these holdings. Each is sent with its latest value. */
export class HoldingsQueue {
  private readonly lists = new Set<Holder>();
  private readonly changed = new Map<Holder, CounterMap<Held>>();
  private changeCount = 0;
  private listing: { holder: Holder; remaining: Iterator<Held> } | undefined;

  constructor(private readonly holders: Holders) {}

  get empty(): boolean {
    return this.lists.size === 0 && this.changed.size === 0 && !this.listing;
  }

  addList(holder: Holder): void {
    this.lists.add(holder);
    this.changeCount -= this.changed.get(holder)?.size ?? 0;
    this.changed.delete(holder);
  }

  addChange(holder: Holder, held: Held): void {
    if (this.lists.has(holder)) return;
    const changes = getOrAdd(this.changed, holder, () => new CounterMap<Held>());
    this.changeCount -= changes.size;
    changes.delete(held);
    changes.add(held);
    this.changeCount += changes.size;
    if (this.changeCount > MAX_CHANGES) for (const one of this.changed.keys()) this.addList(one);
  }

  take(): HoldingsMessage[] {
    if (this.listing || this.lists.size > 0) return [this.takeFromList()];
    const messages: HoldingsMessage[] = [];
    let room = PAGE_ROWS;
    for (const [holder, changes] of this.changed) {
      const message = messageFor(holder);
      messages.push(message);
      for (const held of changes.values()) {
        if (room-- === 0) return messages;
        changes.delete(held);
        this.changeCount--;
        message.items.push(rowOf(held));
      }
      this.changed.delete(holder);
    }
    return messages;
  }

  private takeFromList(): HoldingsMessage {
    const begin = !this.listing;
    if (!this.listing) {
      const [holder] = this.lists;
      this.lists.delete(holder!);
      this.listing = { holder: holder!, remaining: this.holders.heldBy(holder!) };
    }
    const { holder, remaining } = this.listing;
    const message = { ...messageFor(holder), begin };
    while (message.items.length < PAGE_ROWS && !message.end) {
      const next = remaining.next();
      if (next.done) message.end = true;
      else message.items.push(rowOf(next.value));
    }
    if (message.end) this.listing = undefined;
    return message;
  }
}

function messageFor({ name }: Holder): HoldingsMessage {
  return { type: 'holdings', agent: name, begin: false, end: false, items: [] };
}

function rowOf({ unit, uid, bytes, quarter }: Held): HoldingsMessage['items'][number] {
  return [unit, uid, bytes, quarter];
}
