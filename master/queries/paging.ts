/** Some rows of a long list, and the key of the row after them. */
export interface RowPage<Row, Key> {
  readonly rows: Row[];
  readonly next: Key | undefined;
}

export interface CounterFilter {
  readonly uid?: string | undefined;
  readonly unit?: string | undefined;
}

/** `rows` were read with a limit of `count + 1`. */
export function rowPageOf<Row, Key>(
  rows: Row[],
  count: number,
  keyOf: (row: Row) => Key,
): RowPage<Row, Key> {
  const [next] = rows.splice(count);
  return { rows, next: next === undefined ? undefined : keyOf(next) };
}

/** Terms to add to a WHERE clause, which take `@onlyUid` and `@onlyUnit` from `filterValues`. */
export function filterTerms({ uid, unit }: CounterFilter): string {
  return (
    (uid === undefined ? '' : ' AND uid = @onlyUid') +
    (unit === undefined ? '' : ' AND unit = @onlyUnit')
  );
}

export function filterValues({ uid, unit }: CounterFilter): object {
  return { onlyUid: uid, onlyUnit: unit };
}

/** The filter, from the counter `@uid`, `@unit` onwards, in the form that lets SQLite seek to it. */
export function seekTerms(filter: CounterFilter): string {
  const onwards = filter.uid === undefined ? '(uid, unit) >= (@uid, @unit)' : 'unit >= @unit';
  return onwards + filterTerms(filter);
}
