import type { VNode } from 'preact';
import type { Match, SearchResult } from '../../admin/answers.js';
import { AccountList } from '../accounts/list.js';
import { getFullPage } from '../data/api.js';
import { highestShareUsed } from '../data/limits.js';
import { SELDOM_MS, useLive, usePolled } from '../data/live.js';
import { linkTo } from '../data/navigation.js';
import { CounterList, CounterRow } from '../panels/counter-list.js';
import { Page, Panel } from '../parts/layout.js';
import { Empty, Loaded } from '../parts/loaded.js';
import { UserLink } from '../parts/names.js';

/** The server ranks no more sites than this. */
const SITES_SEARCHED = 100;
const ACCOUNTS_SHOWN = 5;

export function SearchPage({ q }: { q: string }): VNode {
  const users = useLive('search', { q });
  const accounts = usePolled(
    q,
    () => getFullPage('accounts', { q, limit: ACCOUNTS_SHOWN }),
    SELDOM_MS,
  ).answer?.value;
  const sites = useLive('top', { of: 'units', limit: SITES_SEARCHED });
  const matching = sites.answer?.value.items.filter(({ unit }) => unit.includes(q.toLowerCase()));
  return (
    <Page title={q} kind="Search">
      {accounts && accounts.items.length > 0 && (
        <Panel
          title="Accounts"
          tools={accounts.next && <a href={linkTo('accounts', { q })}>See all that match</a>}
        >
          <AccountList accounts={accounts.items} />
        </Panel>
      )}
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
