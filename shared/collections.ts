interface Table<Key, Value> {
  get(key: Key): Value | undefined;
  set(key: Key, value: Value): unknown;
}

export function getOrAdd<Key, Value>(map: Table<Key, Value>, key: Key, make: () => Value): Value {
  let value = map.get(key);
  if (value === undefined) map.set(key, (value = make()));
  return value;
}

export class Numbering<Item> {
  readonly items: Item[] = [];
  private readonly numbers = new Map<Item, number>();

  numberOf(item: Item): number {
    return getOrAdd(this.numbers, item, () => this.items.push(item) - 1);
  }
}

/** Each piece has at most `size` items, and none is empty. */
export function* inPieces<Item>(items: readonly Item[], size: number): Generator<Item[]> {
  for (let start = 0; start < items.length; start += size) yield items.slice(start, start + size);
}

/** The map keeps a cursor, so that eviction can visit all counters in turn. */
export class CounterMap<Value extends { readonly unit: string; readonly uid: string }> {
  private readonly units = new Map<string, Map<string, Value>>();
  private cursor: Iterator<Value> = this.values();
  size = 0;

  get(unit: string, uid: string): Value | undefined {
    return this.units.get(unit)?.get(uid);
  }

  /** The counter must not be there yet. */
  add(value: Value): void {
    getOrAdd(this.units, value.unit, () => new Map<string, Value>()).set(value.uid, value);
    this.size++;
  }

  delete({ unit, uid }: Value): void {
    const users = this.units.get(unit);
    if (!users?.delete(uid)) return;
    this.size--;
    if (users.size === 0) this.units.delete(unit);
  }

  *values(): Generator<Value> {
    for (const users of this.units.values()) yield* users.values();
  }

  /** Each call visits up to `count` values, and goes on from where the last call stopped. */
  sweep(count: number, visit: (value: Value) => void): void {
    for (let left = Math.min(count, this.size); left > 0; left--) {
      const next = this.cursor.next();
      if (next.done) this.cursor = this.values();
      else visit(next.value);
    }
  }
}

export function sum(values: readonly number[]): number {
  return values.reduce((total, value) => total + value, 0);
}

/** Members remember their own index, which makes this several times cheaper than a `Set`. */
export class IndexedSet<Member extends { indexInSet: number }> {
  private readonly list: Member[] = [];

  /** The caller must copy this list before any step that may remove a member. */
  get members(): readonly Member[] {
    return this.list;
  }

  add(member: Member): void {
    member.indexInSet = this.list.push(member) - 1;
  }

  /** The member must be in the set. */
  remove(member: Member): void {
    const last = this.list.pop()!;
    if (last === member) return;
    last.indexInSet = member.indexInSet;
    this.list[last.indexInSet] = last;
  }
}
