import type { VNode } from 'preact';
import { useLayoutEffect, useRef } from 'preact/hooks';
import { get } from '../data/api.js';
import { currentView, goTo, linkTo } from '../data/navigation.js';
import { useObservable } from '../data/observable.js';
import { onSubmit, TYPING_PAUSE_MS } from '../parts/inputs.js';

function showResults(q: string): void {
  const searching = currentView.value.page === 'search';
  if (q || searching) goTo(q ? linkTo('search', { q }) : linkTo(''), { replace: searching });
}

/**
 * The result is the link to the user or account whose name is `q`, or else to the only one that
 * matches. A user comes before an account of the same name, as the user's page shows both.
 */
async function soleMatch(q: string): Promise<string | undefined> {
  const [users, accounts, named] = await Promise.all([
    get('search', { q, limit: 2 }),
    get('accounts', { q, limit: 2 }),
    get('accounts/{name}', { name: q }).catch(() => undefined),
  ]);
  const links = new Map<string, string>();
  for (const { name } of named ? [named] : accounts.items)
    links.set(name, linkTo('account', { name }));
  for (const { uid } of users.items) links.set(uid, linkTo('user', { uid }));
  return links.get(q) ?? (links.size === 1 && !accounts.next ? [...links.values()][0] : undefined);
}

/** `/` focuses the box, typing lists matches, ↓ goes to the list, and Enter opens a sole match. */
export function SearchBox(): VNode {
  const here = useObservable(currentView);
  const input = useRef<HTMLInputElement>(null);
  const timer = useRef<number | undefined>(undefined);
  const typed = (): string => input.current!.value.trim();

  useLayoutEffect(() => {
    const q = (here.page === 'search' && here.query.q) || '';
    if (q !== typed()) input.current!.value = q;
    return () => clearTimeout(timer.current);
  }, [here]);

  useLayoutEffect(() => {
    const onKey = (event: KeyboardEvent): void => {
      if (
        event.key !== '/' ||
        (event.target as Element).closest('input:not([type=radio]), select, dialog')
      )
        return;
      event.preventDefault();
      input.current!.focus();
      input.current!.select();
    };
    addEventListener('keydown', onKey);
    return () => removeEventListener('keydown', onKey);
  }, []);

  const open = async (): Promise<void> => {
    const q = typed();
    if (!q) return;
    showResults(q);
    // A search that fails says so in the list.
    const link = await soleMatch(q).catch(() => undefined);
    if (link === undefined || q !== input.current?.value.trim()) return;
    input.current.blur();
    goTo(link, { replace: true });
  };

  return (
    <form role="search" onSubmit={onSubmit(() => void open())}>
      <input
        ref={input}
        type="search"
        aria-label="Find an account, user or site"
        placeholder="Search"
        aria-keyshortcuts="/"
        autocapitalize="off"
        autocomplete="off"
        spellcheck={false}
        onInput={() => {
          clearTimeout(timer.current);
          timer.current = window.setTimeout(() => showResults(typed()), TYPING_PAUSE_MS);
        }}
        onKeyDown={(event) => {
          if (event.key !== 'ArrowDown' || here.page !== 'search') return;
          event.preventDefault();
          document.querySelector<HTMLElement>('.panel a')?.focus();
        }}
      />
      <kbd aria-hidden="true">/</kbd>
    </form>
  );
}
