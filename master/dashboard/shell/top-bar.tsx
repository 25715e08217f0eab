import type { VNode } from 'preact';
import { currentView, linkTo, type PageName } from '../data/navigation.js';
import { useObservable } from '../data/observable.js';
import { signOut } from '../data/session.js';
import { focusHeading } from '../parts/layout.js';
import { SearchBox } from './search-box.js';

const SECTIONS: [PageName, string][] = [
  ['', 'Overview'],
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

export function TopBar(): VNode {
  const here = useObservable(currentView);
  return (
    <header class="top-bar">
      <button class="skip" onClick={focusHeading}>
        Skip to the page
      </button>
      <Brand />
      <nav aria-label="Sections">
        {SECTIONS.map(([page, title]) => (
          <a href={linkTo(page)} aria-current={page === here.page ? 'page' : undefined}>
            {title}
          </a>
        ))}
      </nav>
      <SearchBox />
      <button class="quiet" onClick={() => signOut({ refused: false })}>
        Sign out
      </button>
    </header>
  );
}
