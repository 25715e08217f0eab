/** A stream takes turns with the other streams of its user. */
export interface Stream {
  readonly uid: string;
  /** This is the number of the stream's last turn. It is unset for a new stream. */
  lastTurn?: number;
}

interface User<T> {
  readonly streams: T[];
  lastTurn: number;
}

/**
 * Serves the user whose last turn is longest ago, and picks that user's stream likewise. A plain
 * queue would favour whoever asks again soonest. Newcomers start at the back, or a run of short
 * transfers could starve the long ones.
 */
export class FairQueue<T extends Stream> {
  size = 0;
  private turns = 0;
  private readonly users: User<T>[] = [];
  private readonly byUid = new Map<string, User<T>>();

  get userCount(): number {
    return this.users.length;
  }

  add(stream: T): void {
    stream.lastTurn ??= this.turns;
    let user = this.byUid.get(stream.uid);
    if (!user) {
      user = { streams: [], lastTurn: stream.lastTurn };
      this.byUid.set(stream.uid, user);
      insert(this.users, user);
    }
    insert(user.streams, stream);
    this.size++;
  }

  remove(stream: T): void {
    const user = this.byUid.get(stream.uid);
    const index = user?.streams.indexOf(stream) ?? -1;
    if (!user || index < 0) return;
    user.streams.splice(index, 1);
    this.size--;
    if (user.streams.length > 0) return;
    this.users.splice(this.users.indexOf(user), 1);
    this.byUid.delete(stream.uid);
  }

  next(): T | undefined {
    const user = this.users.shift();
    if (!user) return undefined;
    const stream = user.streams.shift()!;
    this.size--;
    user.lastTurn = stream.lastTurn = ++this.turns;
    if (user.streams.length > 0) this.users.push(user);
    else this.byUid.delete(stream.uid);
    return stream;
  }
}

/** The search starts at the back, because nearly every item belongs there. */
function insert<T extends { lastTurn?: number }>(queue: T[], item: T): void {
  queue.splice(queue.findLastIndex((other) => other.lastTurn! <= item.lastTurn!) + 1, 0, item);
}
