import type { VNode } from 'preact';
import type { AuditEntry } from '../../admin/answers.js';
import { UndoButton } from '../adjust/buttons.js';
import { describeChange } from '../adjust/receipt.js';
import { Badge, Panel } from '../parts/layout.js';
import { Paged } from '../parts/loaded.js';
import { Name, SiteLink, UserLink } from '../parts/names.js';
import { Table } from '../parts/table.js';
import { Time } from '../parts/time.js';

const CHANGES_SHOWN = 10;

export function ChangesPanel(filter: { uid?: string; unit?: string; limit?: number }): VNode {
  return (
    <Panel title="Top-ups and resets">
      <Paged route="audit" query={{ limit: CHANGES_SHOWN, ...filter }}>
        {({ items }) => (
          <Table<AuditEntry>
            rows={items}
            keyOf={({ id }) => id}
            empty="No top-ups or resets yet."
            columns={{
              When: ({ at }) => <Time at={at} />,
              Change: describeChange,
              User: filter.uid ? undefined : ({ uid }) => <UserLink uid={uid} />,
              Site: filter.unit ? undefined : ({ unit }) => <SiteLink unit={unit} />,
              By: ({ actor }) => <Name text={actor} />,
              Note: ({ note }) => note && <Name text={note} />,
              Id: ({ id, type }) =>
                type !== 'undo' && (
                  <span class="muted small">
                    <Name text={id} />
                  </span>
                ),
              Undo: (entry) =>
                'undone' in entry && entry.undone ? (
                  <Badge tone="plain">undone</Badge>
                ) : (
                  <UndoButton entry={entry} />
                ),
            }}
          />
        )}
      </Paged>
    </Panel>
  );
}
