import type { VNode } from 'preact';
import { useLayoutEffect, useRef, useState } from 'preact/hooks';
import uPlot from 'uplot';
import { formatBytes, KIB } from '../../../shared/bytes.js';
import { sum } from '../../../shared/collections.js';

const HEIGHT_PX = 200;
const BYTE_STEPS = Array.from({ length: 53 }, (_, power) => 2 ** power);
const POINT_STEPS = { rates: [5, 10, 20, 30, 60, 120, 240], amounts: [1, 2, 4, 7, 12, 24, 48] };

export interface Point {
  readonly label: string;
  readonly down: number;
  readonly up: number;
}

export function sumOf(points: readonly Point[]): Omit<Point, 'label'> {
  return { down: sum(points.map(({ down }) => down)), up: sum(points.map(({ up }) => up)) };
}

interface Props {
  /** Screen readers speak the summary in place of the chart. */
  summary: string;
  /** The points must be evenly spaced in time, oldest first. */
  points: readonly Point[];
  /** `rates` are bytes a second, drawn as lines. `amounts` are bytes, drawn as stacked bars. */
  kind: 'rates' | 'amounts';
  /** The legend shows this while the pointer is not on the chart. */
  idleLegend: Point;
}

export function Chart({ summary, points, kind, idleLegend }: Props): VNode {
  const holder = useRef<HTMLDivElement>(null);
  const plot = useRef<uPlot>(null);
  const drawn = useRef(points);
  const [pointedAt, setPointedAt] = useState(-1);
  const format = (bytes: number): string =>
    formatBytes(Math.round(bytes)) + (kind === 'rates' ? '/s' : '');

  useLayoutEffect(() => {
    const element = holder.current!;
    const labelAt = (index: number): string => drawn.current[index]?.label ?? '';
    const options = optionsFor(element, kind, format, labelAt);
    options.hooks = { setCursor: [({ cursor }) => setPointedAt(cursor.idx ?? -1)] };
    const chart = (plot.current = new uPlot(options, [[], [], []], element));
    const sizes = new ResizeObserver(() =>
      chart.setSize({ width: element.clientWidth, height: HEIGHT_PX }),
    );
    sizes.observe(element);
    const scheme = matchMedia('(prefers-color-scheme: dark)');
    scheme.onchange = () => chart.redraw();
    return () => {
      scheme.onchange = null;
      sizes.disconnect();
      chart.destroy();
    };
  }, [kind]);

  useLayoutEffect(() => {
    drawn.current = points;
    // Stacking is a bar of both directions, with the download's bar drawn over it.
    plot.current!.setData([
      points.map((_, index) => index),
      points.map(({ down, up }) => (kind === 'amounts' ? down + up : up)),
      points.map(({ down }) => down),
    ]);
  }, [points, kind]);

  const { label, down, up } = points[pointedAt] ?? idleLegend;
  return (
    <figure class="chart">
      <figcaption>
        <span class="key down">
          Download <b>{format(down)}</b>
        </span>
        <span class="key up">
          Upload <b>{format(up)}</b>
        </span>
        <span class="muted small">{label}</span>
      </figcaption>
      <div ref={holder} role="img" aria-label={summary} />
    </figure>
  );
}

function optionsFor(
  element: HTMLElement,
  kind: Props['kind'],
  format: (bytes: number) => string,
  labelAt: (index: number) => string,
): uPlot.Options {
  const style = getComputedStyle(element);
  // Colours are read at each drawing, so that they follow a change between light and dark.
  const colour =
    (name: string, opacity = '') =>
    (): string =>
      style.getPropertyValue(name) + opacity;
  const series = (name: string): uPlot.Series => ({
    points: { show: false },
    ...(kind === 'rates'
      ? { stroke: colour(name), fill: colour(name, '22'), width: 1.5 }
      : { fill: colour(name), width: 0, paths: uPlot.paths.bars!({ size: [0.7, 48] }) }),
  });
  const axis = {
    stroke: colour('--muted'),
    font: `12px ${style.fontFamily}`,
    ticks: { show: false },
  };
  const margin = kind === 'amounts' ? 0.5 : 0;
  return {
    width: element.clientWidth,
    height: HEIGHT_PX,
    padding: [10, kind === 'rates' ? 14 : 20, 0, 0],
    legend: { show: false },
    cursor: { y: false, drag: { x: false }, points: { show: false } },
    series: [{}, series('--up'), series('--down')],
    scales: {
      x: { time: false, range: (_, first, last) => [first - margin, last + margin] },
      y: { range: (_, _least, most) => [0, Math.max(most * 1.1, KIB)] },
    },
    axes: [
      {
        ...axis,
        size: 28,
        gap: 11,
        space: 76,
        incrs: POINT_STEPS[kind],
        grid: { show: false },
        values: (_, indexes) => indexes.map(labelAt),
      },
      {
        ...axis,
        size: kind === 'rates' ? 78 : 64,
        gap: 8,
        incrs: BYTE_STEPS,
        grid: { stroke: colour('--line'), width: 1 },
        values: (_, sizes) => sizes.map(format),
      },
    ],
  };
}
