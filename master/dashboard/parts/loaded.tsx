import type { ComponentChildren, VNode } from 'preact';
import { useState } from 'preact/hooks';
import { getFullPage, pathOf, type Answers, type ListRoute, type Query } from '../data/api.js';
import { refreshAll, SELDOM_MS, usePolled, type Live } from '../data/live.js';
import { sentence } from '../text/words.js';
import { useKeptFocus } from './layout.js';
import { Time } from './time.js';

interface LoadedProps<Value> {
  live: Live<Value>;
  children: (value: Value) => ComponentChildren;
}

/** A failed refresh keeps the last answer on the page, and marks it as out of date. */
export function Loaded<Value>({ live: { answer, error }, children }: LoadedProps<Value>): VNode {
  useKeptFocus();
  if (answer) {
    return (
      <>
        {error && (
          <p class="stale">
            As of <Time at={answer.atMs} form="second" />: {error}.
          </p>
        )}
        {children(answer.value)}
      </>
    );
  }
  if (!error) return <p class="placeholder loading">Loading…</p>;
  return (
    <div class="placeholder" role="alert">
      <p class="bad">{sentence(error)}</p>
      <button onClick={refreshAll}>Try again</button>
    </div>
  );
}

export function Empty({ children }: { children: ComponentChildren }): VNode {
  return <p class="placeholder">{children}</p>;
}

interface PagedProps<Route extends ListRoute> {
  route: Route;
  /** The cursors fit one query, so a caller that changes it must change this component's key. */
  query: Query & { limit: number };
  children: (page: Answers[Route]) => ComponentChildren;
}

export function Paged<Route extends ListRoute>(props: PagedProps<Route>): VNode {
  const [cursors, setCursors] = useState<string[]>([]);
  const { route } = props;
  const query = { ...props.query, cursor: cursors.at(-1) };
  const live = usePolled(pathOf(route, query), () => getFullPage(route, query), SELDOM_MS);
  const next = live.answer?.value.next;
  // A button that is truly disabled would drop the focus.
  return (
    <>
      <Loaded live={live}>{props.children}</Loaded>
      {(next || cursors.length > 0) && (
        <nav class="pager" aria-label="Pages of this list">
          <button
            aria-disabled={cursors.length === 0}
            onClick={() => setCursors(cursors.slice(0, -1))}
          >
            Previous
          </button>
          <span class="muted">Page {cursors.length + 1}</span>
          <button aria-disabled={!next} onClick={() => next && setCursors([...cursors, next])}>
            Next
          </button>
        </nav>
      )}
    </>
  );
}
