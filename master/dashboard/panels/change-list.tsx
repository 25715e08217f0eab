import type { VNode } from 'preact';
import type { AuditEntry } from '../../admin/answers.js';
import { UndoButton } from '../adjust/buttons.js';
import { describeChange } from '../adjust/receipt.js';
import { Badge } from '../parts/layout.js';
import { Paged } from '../parts/loaded.js';
import { Name, SiteLink, UserLink } from '../parts/names.js';
import { Table } from '../parts/table.js';
import { Time } from '../parts/time.js';

/** Top-ups, resets and their undoing, newest first. */
export function ChangeList(query: { uid?: string; unit?: string; limit: number }): VNode {
  return (
    <Paged route="audit" query={query}>
      {({ items }) => (
        <Table<AuditEntry>
          rows={items}
          keyOf={({ id }) => id}
          empty="No top-ups or resets yet."
          columns={{
            When: ({ at }) => <Time at={at} />,
            Change: describeChange,
            User: query.uid ? undefined : ({ uid }) => <UserLink uid={uid} />,
            Site: query.unit ? undefined : ({ unit }) => <SiteLink unit={unit} />,
            By: ({ actor }) => <Name text={actor} />,
            Note: ({ note }) => note && <Name text={note} />,
            Id: ({ id, type }) =>
              type !== 'undo' && (
                <span class="muted small">
                  <Name text={id} />
                </span>
              ),
            Undo: (entry) =>
              entry.type !== 'undo' && entry.undone ? (
                <Badge tone="plain">undone</Badge>
              ) : (
                <UndoButton entry={entry} />
              ),
          }}
        />
      )}
    </Paged>
  );
}
