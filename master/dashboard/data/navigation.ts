// The view is kept in the URL's fragment, so that every view can be bookmarked and shared.
import { queryText, type Query } from './api.js';
import { Observable } from './observable.js';

export type PageName =
  | ''
  | 'accounts'
  | 'account'
  | 'plans'
  | 'search'
  | 'user'
  | 'site'
  | 'rules'
  | 'shadow'
  | 'changes'
  | 'cluster';

export interface View {
  readonly page: string;
  readonly query: Readonly<Record<string, string | undefined>>;
}

export const currentView = new Observable(readView());

addEventListener('hashchange', () => currentView.set(readView()));

function readView(): View {
  const [, page = '', search = ''] = /^#\/([^?]*)(.*)$/s.exec(location.hash) ?? [];
  return { page, query: Object.fromEntries(new URLSearchParams(search)) };
}

export function linkTo(page: PageName, query: Query = {}): string {
  return `#/${page}${queryText(query)}`;
}

/** `replace` leaves no step for the Back button. */
export function goTo(link: string, { replace = false } = {}): void {
  history[replace ? 'replaceState' : 'pushState'](null, '', link);
  currentView.set(readView());
}
