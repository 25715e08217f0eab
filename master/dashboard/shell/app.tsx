import { Fragment, type VNode } from 'preact';
import { useLayoutEffect } from 'preact/hooks';
import { CurrentDialog } from '../adjust/dialog.js';
import { Receipt } from '../adjust/receipt.js';
import { closeDialog, receipt } from '../adjust/state.js';
import { OFTEN_MS, StatusContext, useLive } from '../data/live.js';
import { currentView, linkTo, type View } from '../data/navigation.js';
import { useObservable } from '../data/observable.js';
import { RoleContext } from '../data/role.js';
import { session } from '../data/session.js';
import { AccountPage } from '../pages/account.js';
import { AccountsPage } from '../pages/accounts.js';
import { ClusterPage } from '../pages/cluster.js';
import { OverviewPage } from '../pages/overview.js';
import { PlansPage } from '../pages/plans.js';
import { RulesPage } from '../pages/rules.js';
import { SearchPage } from '../pages/search.js';
import { ShadowPage } from '../pages/shadow.js';
import { SitePage } from '../pages/site.js';
import { UserPage } from '../pages/user.js';
import { ChangesPanel } from '../panels/change-list.js';
import { focusHeading, Page } from '../parts/layout.js';
import { Empty, Loaded } from '../parts/loaded.js';
import { Alerts } from './alerts.js';
import { SignIn } from './sign-in.js';
import { TopBar } from './top-bar.js';

const CHANGES_PER_PAGE = 50;

export function App(): VNode {
  const current = useObservable(session);
  if (current.token === undefined) return <SignIn refused={current.refused} />;
  return <Dashboard key={current.token} />;
}

function Dashboard(): VNode {
  const status = useLive('status', {}, OFTEN_MS);
  const caller = useLive('whoami');
  const here = useObservable(currentView);
  // These two pages stay while their query is typed.
  const key = ['search', 'accounts'].includes(here.page) ? here.page : JSON.stringify(here);
  useLayoutEffect(() => {
    const clear = (): void => {
      closeDialog();
      receipt.set(undefined);
    };
    clear();
    return currentView.watch(clear);
  }, []);
  useLayoutEffect(() => {
    scrollTo(0, 0);
    // The search box moves between pages while it is typed in.
    if (!document.activeElement?.closest('[role=search]')) focusHeading();
  }, [key]);
  return (
    <StatusContext.Provider value={status}>
      <TopBar caller={caller.answer?.value} />
      <main>
        {status.answer && caller.answer ? (
          <RoleContext.Provider value={caller.answer.value.role}>
            <Alerts status={status.answer.value} atMs={status.answer.atMs} error={status.error} />
            <Fragment key={key}>{pageAt(here)}</Fragment>
            <Receipt />
            <CurrentDialog />
          </RoleContext.Provider>
        ) : (
          <Loaded<unknown> live={status.answer ? caller : status}>{() => null}</Loaded>
        )}
      </main>
    </StatusContext.Provider>
  );
}

function pageAt({ page, query }: View): VNode {
  const { q, name, uid, unit } = query;
  if (page === '') return <OverviewPage />;
  if (page === 'accounts') return <AccountsPage query={query} />;
  if (page === 'account' && name) return <AccountPage name={name} />;
  if (page === 'plans') return <PlansPage />;
  if (page === 'search' && q) return <SearchPage q={q} />;
  if (page === 'user' && uid) return <UserPage uid={uid} />;
  if (page === 'site' && unit) return <SitePage unit={unit} />;
  if (page === 'rules') return <RulesPage />;
  if (page === 'shadow') return <ShadowPage />;
  if (page === 'changes')
    return (
      <Page title="Changes">
        <ChangesPanel limit={CHANGES_PER_PAGE} />
      </Page>
    );
  if (page === 'cluster') return <ClusterPage />;
  return (
    <Page title="No such page">
      <Empty>
        Go to the <a href={linkTo('')}>overview</a>.
      </Empty>
    </Page>
  );
}
