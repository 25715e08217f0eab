import type { VNode } from 'preact';
import { useState } from 'preact/hooks';
import type { Traffic } from '../../admin/answers.js';
import { OFTEN_MS, useLive, useStatus } from '../data/live.js';
import { Choice } from '../parts/inputs.js';
import { Panel } from '../parts/layout.js';
import { Loaded } from '../parts/loaded.js';
import { formatTime } from '../text/time.js';
import { Chart, sumOf } from './chart.js';

const SPANS = { '60': '1 minute', '300': '5 minutes', '600': '10 minutes' };
/** Reports come in batches, so one second alone says little. */
const AVERAGED_SECONDS = 5;

export function TrafficPanel(): VNode {
  const [seconds, setSeconds] = useState<keyof typeof SPANS>('60');
  const traffic = useLive('traffic', { seconds }, OFTEN_MS);
  return (
    <Panel
      title="Live traffic"
      tools={<Choice label="Time shown" options={SPANS} value={seconds} onChange={setSeconds} />}
    >
      <Loaded live={traffic}>{(recent) => <TrafficChart {...recent} />}</Loaded>
    </Panel>
  );
}

function TrafficChart({ until, down, up }: Traffic): VNode {
  const { timezone } = useStatus();
  const startMs = Date.parse(until) - down.length * 1000;
  const points = down.map((bytes, second) => ({
    label: formatTime(startMs + second * 1000, 'second', timezone),
    down: bytes,
    up: up[second]!,
  }));
  const latest = sumOf(points.slice(-AVERAGED_SECONDS));
  const idleLegend = {
    label: `average of the last ${AVERAGED_SECONDS} seconds`,
    down: latest.down / AVERAGED_SECONDS,
    up: latest.up / AVERAGED_SECONDS,
  };
  return (
    <Chart kind="rates" summary="Bytes in each second" points={points} idleLegend={idleLegend} />
  );
}
