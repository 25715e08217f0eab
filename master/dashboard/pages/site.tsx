import type { VNode } from 'preact';
import { HistoryPanel } from '../charts/history.js';
import { OFTEN_MS, useLive } from '../data/live.js';
import { ChangesPanel } from '../panels/change-list.js';
import { CounterLimits } from '../panels/counter-limits.js';
import { Heaviest } from '../panels/counter-list.js';
import { Page, Panel } from '../parts/layout.js';
import { Empty, Loaded } from '../parts/loaded.js';
import { RuleLines } from '../parts/names.js';

export function SitePage({ unit }: { unit: string }): VNode {
  const report = useLive('unit', { unit }, OFTEN_MS);
  return (
    <Page title={unit} kind={unit === '*' ? 'Sites that no other pattern matches' : 'Site'}>
      <div class="columns">
        <div class="stack">
          <Panel title="Usage">
            <Loaded live={report}>
              {({ total, rules }) => (
                <>
                  {total.month.used > 0 || total.limits.length > 0 ? (
                    <CounterLimits counter={total} />
                  ) : (
                    <Empty>No traffic this month.</Empty>
                  )}
                  {rules.length > 0 && <RuleLines rules={rules} />}
                </>
              )}
            </Loaded>
          </Panel>
          <HistoryPanel units={[unit]} />
        </div>
        <div class="stack">
          <Heaviest of="users" unit={unit} />
        </div>
      </div>
      <ChangesPanel unit={unit} />
    </Page>
  );
}
