import type { ComponentChildren, VNode } from 'preact';
import { useState } from 'preact/hooks';
import { formatBytes } from '../../../shared/bytes.js';
import type { WindowName } from '../../../shared/calendar.js';
import type { CounterUsage, TopCounter } from '../../admin/answers.js';
import {
  gaugeOf,
  isSpent,
  LIMIT_TITLES,
  limitedWindows,
  tightestOf,
  WINDOW_TITLES,
} from '../data/limits.js';
import { useLive } from '../data/live.js';
import { Choice } from '../parts/inputs.js';
import { Badge, Panel } from '../parts/layout.js';
import { Empty, Loaded } from '../parts/loaded.js';
import { SiteLink, SiteName, UserLink } from '../parts/names.js';
import { QuotaBar } from '../parts/quota-bar.js';

interface Props {
  counters: readonly (CounterUsage | TopCounter)[];
  /** Without a window, each bar shows the one that is nearest to its limit. */
  window?: WindowName;
  empty?: ComponentChildren;
}

export function CounterList({ counters, window, empty }: Props): VNode {
  if (counters.length === 0) return <Empty>{empty}</Empty>;
  return (
    <ul class="rows">
      {counters.map((counter) => (
        <CounterRow key={`${counter.unit}\n${counter.uid}`} counter={counter} window={window} />
      ))}
    </ul>
  );
}

export function CounterRow(props: { counter: Props['counters'][0]; window?: WindowName }): VNode {
  const { counter, window } = props;
  const { uid, unit } = counter;
  const gauge = window ? gaugeOf(counter, window) : tightestOf(counter);
  const spent = limitedWindows(counter).find(isSpent);
  const label = (
    <>
      {uid === null ? <SiteLink unit={unit} /> : <UserLink uid={uid} />}
      {uid !== null && (
        <span class="muted small">
          <SiteName unit={unit} />
          {!window && ` · ${LIMIT_TITLES[gauge.window].toLowerCase()}`}
        </span>
      )}
      {spent && <Badge tone="bad">{LIMIT_TITLES[spent.window]} spent</Badge>}
    </>
  );
  // After a reset the counter no longer shows the bytes that earned its rank.
  const moved = 'bytes' in counter && counter.bytes > gauge.used && formatBytes(counter.bytes);
  return (
    <li>
      <QuotaBar gauge={gauge} label={label}>
        {moved && `${moved} moved in this calendar ${LIMIT_TITLES[gauge.window].toLowerCase()}`}
      </QuotaBar>
    </li>
  );
}

const SHOWN = 10;
const DURING = { month: 'this month', day: 'today', quarter: 'in this quarter hour' };

export function Heaviest({ of, unit }: { of: 'users' | 'units'; unit?: string }): VNode {
  const [window, setWindow] = useState<WindowName>('month');
  const top = useLive('top', { of, unit, window, limit: SHOWN });
  return (
    <Panel
      title={of === 'users' ? 'Heaviest users' : 'Heaviest sites'}
      tools={<Choice label="Window" options={WINDOW_TITLES} value={window} onChange={setWindow} />}
    >
      <Loaded live={top}>
        {({ items }) => (
          <CounterList counters={items} window={window} empty={`No traffic ${DURING[window]}.`} />
        )}
      </Loaded>
    </Panel>
  );
}
