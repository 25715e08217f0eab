import type { VNode } from 'preact';
import { useEffect, useRef, useState } from 'preact/hooks';
import { AccountForm } from '../accounts/account-form.js';
import { ExportLink } from '../accounts/export.js';
import { STATE_TITLES } from '../accounts/facts.js';
import { ImportForm } from '../accounts/import.js';
import { AccountList } from '../accounts/list.js';
import { DialogButton } from '../adjust/dialog.js';
import { queryText } from '../data/api.js';
import { useLive } from '../data/live.js';
import { currentView, goTo, linkTo, type View } from '../data/navigation.js';
import { useMay } from '../data/role.js';
import { Field, Select, TYPING_PAUSE_MS } from '../parts/inputs.js';
import { Page } from '../parts/layout.js';
import { Paged } from '../parts/loaded.js';
import { visible } from '../text/words.js';

const ACCOUNTS_PER_PAGE = 50;

const SORTS = Object.entries({
  name: 'Name, A to Z',
  '-name': 'Name, Z to A',
  expires: 'Ends first',
  '-expires': 'Ends last',
  '-used': 'Most used',
  used: 'Least used',
  '-last_seen': 'Seen lately',
  last_seen: 'Not seen for long',
  '-created': 'Newest',
  created: 'Oldest',
});

function filterBy(change: View['query']): void {
  goTo(linkTo('accounts', { ...currentView.value.query, ...change }), { replace: true });
}

/** The filters are in the address, so that a list can be bookmarked, and Back returns to it. */
export function AccountsPage({ query }: Pick<View, 'query'>): VNode {
  const { q = '', state = '', plan = '', sort = 'name' } = query;
  const plans = useLive('plans').answer?.value.items.map(({ name }) => name) ?? [];
  const planNames = [...new Set([...plans, plan])].filter(Boolean);
  const filter = { q, state, plan, sort };
  const tools = (
    <>
      <ExportLink />
      {useMay('admin') && (
        <>
          <DialogButton label="Import" subject="accounts">
            <ImportForm />
          </DialogButton>
          <DialogButton label="Add an account" primary>
            <AccountForm />
          </DialogButton>
        </>
      )}
    </>
  );
  return (
    <Page title="Accounts" tools={tools}>
      <section class="panel" aria-label="List of accounts">
        <div class="filters">
          <SearchField q={q} />
          <Select
            label="State"
            options={Object.entries({ '': 'Any', ...STATE_TITLES })}
            value={state}
            onInput={(state) => filterBy({ state })}
          />
          <Select
            label="Plan"
            options={[['', 'Any'], ...planNames.map((name) => [name, visible(name)] as const)]}
            value={plan}
            onInput={(plan) => filterBy({ plan })}
          />
          <Select
            label="Sort by"
            options={SORTS}
            value={sort}
            onInput={(sort) => filterBy({ sort })}
          />
        </div>
        <Paged
          key={queryText(filter)}
          route="accounts"
          query={{ ...filter, limit: ACCOUNTS_PER_PAGE }}
        >
          {({ items, next }) => (
            <AccountList accounts={items} empty={whyEmpty(!!(q || state || plan), !!next)} />
          )}
        </Paged>
      </section>
    </Page>
  );
}

function whyEmpty(filtered: boolean, more: boolean): string {
  if (more) return 'No account matches so far. Press Next to search on.';
  if (filtered) return 'No account matches.';
  return 'There are no accounts yet. An account is a customer, with one allowance across all sites, a password and an end date.';
}

function SearchField({ q }: { q: string }): VNode {
  const [typed, setTyped] = useState(q);
  const sent = useRef(q);
  // The address may change from outside, as by a click on Accounts at the top.
  useEffect(() => {
    if (q !== sent.current) setTyped((sent.current = q));
  }, [q]);
  useEffect(() => {
    if (typed.trim() === sent.current) return;
    const timer = setTimeout(() => filterBy({ q: (sent.current = typed.trim()) }), TYPING_PAUSE_MS);
    return () => clearTimeout(timer);
  }, [typed]);
  return (
    <Field
      label="Find"
      placeholder="A part of a name, UID or note"
      value={typed}
      onInput={setTyped}
    />
  );
}
