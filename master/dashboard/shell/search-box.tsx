import type { VNode } from 'preact';
import { useLayoutEffect, useRef } from 'preact/hooks';
import { get } from '../data/api.js';
import { currentView, goTo, linkTo } from '../data/navigation.js';
import { useObservable } from '../data/observable.js';
import { onSubmit } from '../parts/inputs.js';

const TYPING_PAUSE_MS = 200;

function showResults(q: string): void {
  const searching = currentView.value.page === 'search';
  if (q || searching) goTo(q ? linkTo('search', { q }) : linkTo(''), { replace: searching });
}

/** A user is the sole match if `q` is their exact UID, or matches nobody else. */
async function soleMatch(q: string): Promise<string | undefined> {
  const { items } = await get('search', { q, limit: 2 });
  return items.length === 1 || items[0]?.uid === q ? items[0]!.uid : undefined;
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
      if (event.key !== '/' || (event.target as Element).closest('input:not([type=radio]), dialog'))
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
    const uid = await soleMatch(q).catch(() => undefined);
    if (uid === undefined || q !== input.current?.value.trim()) return;
    input.current.blur();
    goTo(linkTo('user', { uid }), { replace: true });
  };

  return (
    <form role="search" onSubmit={onSubmit(() => void open())}>
      <input
        ref={input}
        type="search"
        aria-label="Find a user or site"
        placeholder="Find a user or site"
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
