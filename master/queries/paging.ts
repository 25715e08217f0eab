/** `next` is the key of the first row after this page, and is undefined on the last page. */
export interface RowPage<Row, Key> {
  readonly rows: Row[];
  readonly next: Key | undefined;
}

export interface CounterFilter {
  readonly uid?: string | undefined;
  readonly unit?: string | undefined;
}

/** The caller reads `count + 1` rows, so that the extra row gives the next page's key. */
export function rowPageOf<Row, Key>(
  rows: Row[],
  count: number,
  keyOf: (row: Row) => Key,
): RowPage<Row, Key> {
  const [next] = rows.splice(count);
  return { rows, next: next === undefined ? undefined : keyOf(next) };
}

/** These terms of a WHERE clause take `@onlyUid` and `@onlyUnit` from `filterValues`. */
export function filterTerms({ uid, unit }: CounterFilter): string {
  return (
    (uid === undefined ? '' : ' AND uid = @onlyUid') +
    (unit === undefined ? '' : ' AND unit = @onlyUnit')
  );
}

export function filterValues({ uid, unit }: CounterFilter): object {
  return { onlyUid: uid, onlyUnit: unit };
}

/** These terms start at the counter `@uid`, `@unit`, in a form that lets SQLite seek to it. */
export function seekTerms(filter: CounterFilter): string {
  const onwards = filter.uid === undefined ? '(uid, unit) >= (@uid, @unit)' : 'unit >= @unit';
  return onwards + filterTerms(filter);
}
