import type { VNode } from 'preact';
import type { Match, SearchResult } from '../../admin/answers.js';
import { highestShareUsed } from '../data/limits.js';
import { useLive } from '../data/live.js';
import { CounterList, CounterRow } from '../panels/counter-list.js';
import { Page, Panel } from '../parts/layout.js';
import { Empty, Loaded } from '../parts/loaded.js';
import { UserLink } from '../parts/names.js';

/** The server ranks no more sites than this. */
const SITES_SEARCHED = 100;

export function SearchPage({ q }: { q: string }): VNode {
  const users = useLive('search', { q });
  const sites = useLive('top', { of: 'units', limit: SITES_SEARCHED });
  const matching = sites.answer?.value.items.filter(({ unit }) => unit.includes(q.toLowerCase()));
  return (
    <Page title={q} kind="Search">
      <Panel title="Users">
        <Loaded live={users}>{(found) => <Users q={q} {...found} />}</Loaded>
      </Panel>
      {matching && matching.length > 0 && (
        <Panel title="Sites">
          <CounterList counters={matching} />
        </Panel>
      )}
    </Page>
  );
}

function Users({ q, items, more }: SearchResult & { q: string }): VNode {
  if (items.length === 0) {
    return (
      <Empty>
        No user with traffic this month matches. Someone who was always refused has none, so you can
        still open <UserLink uid={q} />.
      </Empty>
    );
  }
  return (
    <>
      <ul class="rows">
        {items.map((match) => (
          <MatchRow key={match.uid} {...match} />
        ))}
      </ul>
      {more && (
        <p class="muted small">These are the first {items.length}. Type more to narrow them.</p>
      )}
    </>
  );
}

/** A user's row shows the counter that is nearest to a limit. */
function MatchRow({ uid, counters }: Match): VNode {
  const [counter] = counters.toSorted((a, b) => highestShareUsed(b) - highestShareUsed(a));
  if (counter) return <CounterRow counter={counter} />;
  return (
    <li class="quota-label">
      <UserLink uid={uid} />
      <span class="muted small">No traffic this month</span>
    </li>
  );
}
