import type { VNode } from 'preact';
import { formatBytes } from '../../../shared/bytes.js';
import type { AuditEntry } from '../../admin/answers.js';
import { UndoButton } from '../adjust/buttons.js';
import { WINDOW_TITLES } from '../data/limits.js';
import { visible } from '../text/words.js';
import { Badge } from './layout.js';
import { Name, SiteLink, UserLink } from './names.js';
import { Paged } from './paged.js';
import { Table } from './table.js';
import { Time } from './time.js';

export function describeChange(entry: AuditEntry): string {
  if (entry.type === 'undo') return `Undid the change ${visible(entry.undoes)}`;
  return entry.type === 'topup'
    ? `Added ${formatBytes(entry.bytes)} to the ${WINDOW_TITLES[entry.window].toLowerCase()}`
    : `Reset, forgiving ${formatBytes(entry.forgiven.month)}`;
}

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
