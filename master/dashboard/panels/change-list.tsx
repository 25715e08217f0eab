import type { VNode } from 'preact';
import type { AuditEntry } from '../../admin/answers.js';
import { UndoButton } from '../adjust/buttons.js';
import { describeChange } from '../adjust/receipt.js';
import { useStatus } from '../data/live.js';
import { Badge, Panel } from '../parts/layout.js';
import { Paged } from '../parts/loaded.js';
import { AccountLink, Name, SiteLink, UserLink } from '../parts/names.js';
import { Table } from '../parts/table.js';
import { Time } from '../parts/time.js';
import { formatTime } from '../text/time.js';

const CHANGES_SHOWN = 10;
/** The pattern fits only times that `Date.parse` reads, as a plan's name may look like one. */
const ISO_TIME = /\d{4}-(0[1-9]|1[0-2])-(0[1-9]|[12]\d|3[01])T([01]\d|2[0-3])(:[0-5]\d){2}Z/g;

type Filter = { uid?: string; unit?: string; account?: string; limit?: number };

export function ChangesPanel(filter: Filter): VNode {
  const { uid, unit, account } = filter;
  const { timezone } = useStatus();
  const ofCounters = uid ?? unit;
  return (
    <Panel title={ofCounters ? 'Top-ups and resets' : account ? 'Changes' : 'Newest first'}>
      <Paged route="audit" query={{ limit: CHANGES_SHOWN, ...filter }}>
        {({ items }) => (
          <Table<AuditEntry>
            rows={items}
            keyOf={({ id }) => id}
            empty={ofCounters ? 'No top-ups or resets yet.' : 'No changes yet.'}
            columns={{
              When: ({ at }) => <Time at={at} />,
              Change: (entry) => changeOf(entry, timezone),
              For: (uid ?? account) ? undefined : subjectOf,
              Site: (unit ?? account) ? undefined : siteOf,
              By: authorOf,
              Note: ({ note }) => note && <Name text={note} />,
            }}
            actions={(entry) =>
              'undone' in entry && entry.undone ? (
                <Badge tone="plain">undone</Badge>
              ) : (
                <UndoButton entry={entry} />
              )
            }
          />
        )}
      </Paged>
    </Panel>
  );
}

/** The small print is what a change set, or the id by which `weir undo` takes it back. */
function changeOf(entry: AuditEntry, timezone: string): VNode {
  const local = (iso: string): string => formatTime(Date.parse(iso), 'dated', timezone);
  const small =
    entry.type === 'change'
      ? entry.detail.replace(ISO_TIME, local)
      : entry.type !== 'undo' && `id ${entry.id}`;
  return (
    <>
      <p>{describeChange(entry)}</p>
      {small && (
        <p class="muted small">
          <Name text={small} />
        </p>
      )}
    </>
  );
}

function subjectOf(entry: AuditEntry): VNode | undefined {
  if (entry.account) return <AccountLink name={entry.account} />;
  if (entry.type !== 'change') return <UserLink uid={entry.uid} />;
  return entry.action.startsWith('account.') ? <Name text={entry.subject} /> : undefined;
}

function siteOf(entry: AuditEntry): VNode | undefined {
  return entry.type === 'change' || entry.account ? undefined : <SiteLink unit={entry.unit} />;
}

function authorOf({ token, actor }: AuditEntry): VNode {
  return (
    <>
      {token && (
        <p>
          <Name text={token} />
        </p>
      )}
      <p class={token ? 'muted small' : undefined}>
        <Name text={actor} />
      </p>
    </>
  );
}
