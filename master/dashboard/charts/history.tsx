import type { ComponentChildren, VNode } from 'preact';
import { useState } from 'preact/hooks';
import { formatBytes } from '../../../shared/bytes.js';
import type { WindowName } from '../../../shared/calendar.js';
import { get, pathOf, serverNowMs, type Answers, type Query } from '../data/api.js';
import { SELDOM_MS, usePolled, useStatus } from '../data/live.js';
import { Choice } from '../parts/inputs.js';
import { Panel } from '../parts/layout.js';
import { Empty, Loaded } from '../parts/loaded.js';
import { Table } from '../parts/table.js';
import { visible } from '../text/words.js';
import { Chart, sumOf, type Point } from './chart.js';
import { keyOf, recentPeriods } from './periods.js';

const SPANS = { quarter: '24 hours', day: '30 days', month: '12 months' };

type Source = { route: 'history' | 'accounts/{name}/history'; query: Query };

async function loadPoints(
  { route, query }: Source,
  by: WindowName,
  timezone: string,
): Promise<Point[]> {
  const periods = recentPeriods(by, serverNowMs(), timezone);
  const from = periods[0]!.key;
  const rows = new Map<string, { down: number; up: number }>();
  let cursor: string | null = null;
  do {
    const page: Answers[typeof route] = await get(route, { ...query, by, from, cursor });
    for (const row of page.items) rows.set(keyOf(by, row), row);
    cursor = page.next;
  } while (cursor);
  return periods.map(({ key, label }) => ({ label, down: 0, up: 0, ...rows.get(key) }));
}

/**
 * The panel shows one unit at a time, because a request may count in several, and their sum would
 * be too high. Without a UID it shows the unit's total.
 */
export function HistoryPanel({ uid, units }: { uid?: string; units: readonly string[] }): VNode {
  const [chosen, setChosen] = useState(units[0]!);
  const unit = units.includes(chosen) ? chosen : units[0]!;
  return (
    <History route="history" query={{ of: uid ? 'users' : 'units', uid, unit }}>
      {units.length > 1 && (
        <select
          aria-label="Site"
          value={unit}
          onChange={(event) => setChosen(event.currentTarget.value)}
        >
          {units.toSorted().map((one) => (
            <option key={one} value={one}>
              {visible(one)}
            </option>
          ))}
        </select>
      )}
    </History>
  );
}

export function AccountHistoryPanel({ name }: { name: string }): VNode {
  return <History route="accounts/{name}/history" query={{ name }} />;
}

/** The children are more controls for the panel's heading. */
function History({ children, ...source }: Source & { children?: ComponentChildren }): VNode {
  const { timezone } = useStatus();
  const [by, setBy] = useState<WindowName>('day');
  const key = pathOf(source.route, { ...source.query, by });
  const history = usePolled(key, () => loadPoints(source, by, timezone), SELDOM_MS);
  const tools = (
    <>
      {children}
      <Choice label="Time shown" options={SPANS} value={by} onChange={setBy} />
    </>
  );
  return (
    <Panel title="History" tools={tools}>
      <Loaded live={history}>{(points) => <HistoryChart points={points} by={by} />}</Loaded>
    </Panel>
  );
}

function HistoryChart({ points, by }: { points: Point[]; by: WindowName }): VNode {
  const used = points.filter(({ down, up }) => down + up > 0);
  const span = `the last ${SPANS[by]}`;
  if (used.length === 0) return <Empty>No traffic in {span}.</Empty>;
  return (
    <>
      <Chart
        kind="amounts"
        summary={`Bytes in ${span}. The figures follow.`}
        points={points}
        idleLegend={{ label: `in ${span}`, ...sumOf(points) }}
      />
      <details>
        <summary>Figures</summary>
        <Table
          rows={used.toReversed()}
          keyOf={(point) => points.indexOf(point)}
          columns={{
            Period: ({ label }) => label,
            Download: ({ down }) => formatBytes(down),
            Upload: ({ up }) => formatBytes(up),
          }}
        />
      </details>
    </>
  );
}
