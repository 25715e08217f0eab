import type { VNode } from 'preact';
import { useState } from 'preact/hooks';
import type { AccountAnswer, CounterDetail, UserReport } from '../../admin/answers.js';
import { AccountButtons } from '../accounts/buttons.js';
import { StateBadge } from '../accounts/facts.js';
import { AccountLimits } from '../accounts/limits.js';
import { HistoryPanel } from '../charts/history.js';
import { highestShareUsed } from '../data/limits.js';
import { OFTEN_MS, useLive } from '../data/live.js';
import { AddressesPanel } from '../panels/addresses.js';
import { ChangesPanel } from '../panels/change-list.js';
import { CounterLimits } from '../panels/counter-limits.js';
import { RequestCheck } from '../panels/request-check.js';
import { VerdictBox } from '../panels/verdict.js';
import { Notice, Page, Panel } from '../parts/layout.js';
import { Loaded } from '../parts/loaded.js';
import { AccountLink, RuleLines, SiteLink } from '../parts/names.js';

export function UserPage({ uid }: { uid: string }): VNode {
  const report = useLive('user', { uid }, OFTEN_MS);
  return (
    <Page title={uid} kind={uid === '-1' ? 'Requests without a user' : 'User'}>
      <Loaded live={report}>{(known) => <Report {...known} />}</Loaded>
    </Page>
  );
}

/** A unit's share is the higher of the user's and the total's, as the last entry wins. */
function highestShareByUnit(counters: readonly CounterDetail[]): Map<string, number> {
  const shares = counters.map((counter) => [counter.unit, highestShareUsed(counter)] as const);
  return new Map(shares.sort(([, a], [, b]) => a - b));
}

function Report(report: UserReport): VNode {
  const { uid, counters, rules, more } = report;
  // The order is that of the first answer, so that no refresh moves a button from under the pointer.
  const [shares] = useState(() => highestShareByUnit(counters));
  const own = counters
    .filter((counter) => counter.uid !== null)
    .sort((a, b) => (shares.get(b.unit) ?? 0) - (shares.get(a.unit) ?? 0));
  const totalOf = (unit: string): CounterDetail =>
    counters.find((counter) => counter.uid === null && counter.unit === unit)!;
  const whenOk = own.some(({ month }) => month.used > 0)
    ? 'No limit is spent in the sites below. For any other site, check a request.'
    : 'Nothing is counted for this UID this month. If you expected traffic, check its spelling and letter case, or check a request to the site.';
  return (
    <>
      <VerdictBox verdict={report} whenOk={whenOk} />
      {more && (
        <Notice tone="warn" title="This user has more sites or rules than are shown.">
          <p>The verdict covers those on this page. Check a request for any other.</p>
        </Notice>
      )}
      <div class="columns">
        <div class="stack">
          {report.account && <AccountPanel account={report.account} />}
          {own.map((counter) => (
            <UnitPanel key={counter.unit} own={counter} total={totalOf(counter.unit)} />
          ))}
        </div>
        <div class="stack">
          <HistoryPanel uid={uid} units={own.map(({ unit }) => unit)} />
          <AddressesPanel uid={uid} />
          <RequestCheck uid={uid} />
          {rules.length > 0 && (
            <Panel title="Rules that name this user">
              <RuleLines rules={rules} />
            </Panel>
          )}
        </div>
      </div>
      <ChangesPanel uid={uid} />
    </>
  );
}

function AccountPanel({ account }: { account: AccountAnswer }): VNode {
  const title = (
    <>
      Account <AccountLink name={account.name} /> <StateBadge account={account} />
    </>
  );
  return (
    <Panel title={title} tools={<AccountButtons account={account} />}>
      <AccountLimits account={account} />
    </Panel>
  );
}

function UnitPanel({ own, total }: { own: CounterDetail; total: CounterDetail }): VNode {
  const rules = new Map([...own.rules, ...total.rules].map((rule) => [JSON.stringify(rule), rule]));
  return (
    <Panel title={<SiteLink unit={own.unit} />}>
      <CounterLimits counter={own} />
      {total.limits.length > 0 && <CounterLimits counter={total} />}
      {rules.size > 0 && <RuleLines rules={[...rules.values()].sort((a, b) => a.line - b.line)} />}
    </Panel>
  );
}
