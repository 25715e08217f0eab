import type { ComponentChildren, VNode } from 'preact';
import { Empty } from './loaded.js';

interface Props<Row> {
  rows: readonly Row[];
  keyOf: (row: Row) => string | number;
  /** The keys are the columns' titles. An undefined value leaves its column out. */
  columns: Record<string, ((row: Row) => ComponentChildren) | undefined>;
  /** This is shown in place of a table without rows. */
  empty?: ComponentChildren;
}

/** On a phone each row becomes a card, whose lines are labelled from `data-title`. */
export function Table<Row>({ rows, keyOf, columns, empty }: Props<Row>): VNode {
  if (rows.length === 0) return <Empty>{empty}</Empty>;
  const shown = Object.entries(columns).flatMap(([title, cell]) => (cell ? { title, cell } : []));
  return (
    <table>
      <thead>
        <tr>
          {shown.map(({ title }) => (
            <th scope="col">{title}</th>
          ))}
        </tr>
      </thead>
      <tbody>
        {rows.map((row) => (
          <tr key={keyOf(row)}>
            {shown.map(({ title, cell }) => (
              <td data-title={title}>
                <div>{cell(row)}</div>
              </td>
            ))}
          </tr>
        ))}
      </tbody>
    </table>
  );
}
