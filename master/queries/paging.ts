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

/** These terms of a WHERE clause take `@uid` and `@unit` from the filter. */
export function filterTerms({ uid, unit }: CounterFilter): string {
  return (
    (uid === undefined ? '' : ' AND uid = @uid') + (unit === undefined ? '' : ' AND unit = @unit')
  );
}

/** These terms start at the counter `@fromUid`, `@fromUnit`, in a form that lets SQLite seek. */
export function seekTerms(filter: CounterFilter): string {
  const onwards =
    filter.uid === undefined ? '(uid, unit) >= (@fromUid, @fromUnit)' : 'unit >= @fromUnit';
  return onwards + filterTerms(filter);
}

/** With `ESCAPE '\'`, this pattern of LIKE matches whatever contains the text. */
export function containing(text: string): string {
  return `%${text.replace(/[%_\\]/g, '\\$&')}%`;
}
