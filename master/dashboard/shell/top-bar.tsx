import type { VNode } from 'preact';
import type { Caller } from '../../admin/answers.js';
import { currentView, linkTo, type PageName } from '../data/navigation.js';
import { useObservable } from '../data/observable.js';
import { signOut } from '../data/session.js';
import { Badge, focusHeading } from '../parts/layout.js';
import { SearchBox } from './search-box.js';

const SECTIONS: [PageName, string][] = [
  ['', 'Overview'],
  ['accounts', 'Accounts'],
  ['plans', 'Plans'],
  ['rules', 'Rules'],
  ['shadow', 'Shadow'],
  ['changes', 'Changes'],
  ['cluster', 'Cluster'],
];

export function Brand(): VNode {
  return (
    <span class="brand">
      <img src="icon.svg" alt="" width={26} height={26} />
      Weir
    </span>
  );
}

export function TopBar({ caller }: { caller: Caller | undefined }): VNode {
  const here = useObservable(currentView);
  const section = here.page === 'account' ? 'accounts' : here.page;
  return (
    <header class="top-bar">
      <button class="skip" onClick={focusHeading}>
        Skip to the page
      </button>
      <Brand />
      <nav aria-label="Sections">
        {SECTIONS.map(([page, title]) => (
          <a href={linkTo(page)} aria-current={page === section ? 'page' : undefined}>
            {title}
          </a>
        ))}
      </nav>
      <SearchBox />
      {caller && caller.role !== 'admin' && (
        <Badge tone="plain">{caller.role === 'read' ? 'Read only' : 'Support'}</Badge>
      )}
      <button class="quiet" onClick={() => signOut({ refused: false })}>
        Sign out
      </button>
    </header>
  );
}
