import type { ComponentChildren, VNode } from 'preact';
import { Empty } from './loaded.js';

interface Props<Row> {
  rows: readonly Row[];
  keyOf: (row: Row) => string | number;
  /** The keys are the columns' titles. An undefined value leaves its column out. */
  columns: Record<string, ((row: Row) => ComponentChildren) | undefined>;
  /** The buttons of a row stand in a last column, which needs no title. */
  actions?: (row: Row) => ComponentChildren;
  /** This is shown in place of a table without rows. */
  empty?: ComponentChildren;
}

const MAX_COLUMNS_ON_A_PHONE = 4;

/** On a small screen each row of a wide table becomes a card, whose lines are labelled from `data-title`. */
export function Table<Row>({ rows, keyOf, columns, actions, empty }: Props<Row>): VNode {
  if (rows.length === 0) return <Empty>{empty}</Empty>;
  const shown = Object.entries(columns).flatMap(([title, cell]) => (cell ? { title, cell } : []));
  return (
    <table class={shown.length + (actions ? 1 : 0) > MAX_COLUMNS_ON_A_PHONE ? 'wide' : undefined}>
      <thead>
        <tr>
          {shown.map(({ title }) => (
            <th scope="col">{title}</th>
          ))}
          {actions && <th scope="col" aria-label="Actions" />}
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
            {actions && (
              <td class="actions">
                <div>{actions(row)}</div>
              </td>
            )}
          </tr>
        ))}
      </tbody>
    </table>
  );
}
