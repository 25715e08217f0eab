// The charts are SVG without a script. No text in them comes from the input.
import { formatBytes } from '../../../shared/bytes.js';
import { QUARTER_MS, type WindowName } from '../../../shared/calendar.js';
import type { Report } from '../report.js';
import { localTime } from './sections.js';

const HEIGHT = 170;
const MARGIN = { left: 70, right: 14, top: 10, bottom: 24 };
const BASE = MARGIN.top + HEIGHT;

/** The chart has a bar for each step of time, and the refused part of it in another colour. */
export function timelineChart(report: Report, place: number): string {
  const { start, stepQuarters, bytes, refused } = report.timeline;
  const width = 900;
  const top = roundTop(Math.max(...bytes));
  const step = width / bytes.length;
  const timeOf = (i: number): string => localTime((start + i * stepQuarters) * QUARTER_MS, report);
  const bars = bytes.map((all, i) => {
    const part = refused[place]![i]!;
    const bar = (from: number, to: number, colour: string): string =>
      `<rect x="${fixed(MARGIN.left + (i + 0.08) * step)}" width="${fixed(0.84 * step)}" y="${fixed(BASE - (HEIGHT * to) / top)}" height="${fixed((HEIGHT * (to - from)) / top)}" fill="var(${colour})"/>`;
    const title = `${timeOf(i)}: ${formatBytes(all)}, of which ${formatBytes(part)} refused`;
    return `<g><title>${title}</title>${bar(0, all - part, '--c1')}${bar(all - part, all, '--c2')}</g>`;
  });
  const ticks = [...new Set([0, 1, 2, 3, 4].map((i) => Math.floor((i * bytes.length) / 5)))];
  return frame('Traffic over time', width, (share) => formatBytes(share * top), [
    ...bars,
    ...ticks.map((i) => xLabel(i * step, timeOf(i), 'start')),
  ]);
}

/** The scale is logarithmic, as the heaviest user may have a thousand times the bytes of most. */
export function percentileChart({ peaks }: Report, window: WindowName): string {
  const width = 240;
  const values = Array.from({ length: 101 }, (_, percent) => peaks.at(percent)[window]);
  const powers = values.map((bytes) => Math.log2(Math.max(bytes, 1)));
  const low = Math.floor(powers[0]!);
  const range = 4 * Math.max(1, Math.ceil((powers[100]! - low) / 4));
  const x = (percent: number): number => (width * percent) / 100;
  const point = (percent: number): string[] =>
    [MARGIN.left + x(percent), BASE - (HEIGHT * (powers[percent]! - low)) / range].map(fixed);
  const marks = [50, 95, 99].map((percent) => {
    const [cx, cy] = point(percent);
    return `<circle cx="${cx}" cy="${cy}" r="4" fill="var(--c2)"><title>p${percent}: ${formatBytes(values[percent]!)}</title></circle>`;
  });
  const line = powers.map((_, percent) => point(percent).join()).join(' ');
  const label = (share: number): string => formatBytes(2 ** (low + share * range));
  return frame(`Users by their busiest ${window}`, width, label, [
    `<polyline points="${line}" fill="none" stroke="var(--c1)" stroke-width="2"/>`,
    ...marks,
    ...[0, 25, 50, 75, 95].map((percent) => xLabel(x(percent), `${percent}%`, 'middle')),
  ]);
}

function frame(
  name: string,
  width: number,
  labelAt: (share: number) => string,
  content: readonly string[],
): string {
  const grid = [0, 0.25, 0.5, 0.75, 1].map((share) => {
    const y = BASE - share * HEIGHT;
    return `<path d="M${MARGIN.left} ${y}h${width}" stroke="var(--line)"/><text x="${MARGIN.left - 6}" y="${y + 4}" text-anchor="end">${labelAt(share)}</text>`;
  });
  const box = `0 0 ${MARGIN.left + width + MARGIN.right} ${BASE + MARGIN.bottom}`;
  return `<svg viewBox="${box}" role="img" aria-label="${name}">${[...grid, ...content].join('\n')}</svg>`;
}

function xLabel(x: number, text: string, anchor: string): string {
  const at = fixed(MARGIN.left + x);
  return `<path d="M${at} ${BASE}v5" stroke="var(--soft)"/><text x="${at}" y="${BASE + 18}" text-anchor="${anchor}">${text}</text>`;
}

/** Each quarter of the result is a round size. */
function roundTop(bytes: number): number {
  return 2 ** Math.ceil(Math.log2(Math.max(bytes, 4)));
}

function fixed(value: number): string {
  return value.toFixed(1);
}
