// The page has no script and loads nothing, so it can be sent to a customer and opened anywhere.
import { QUARTERS_A_DAY, WINDOWS } from '../../../shared/calendar.js';
import { printableHtml } from '../../output.js';
import type { Report } from '../report.js';
import { percentileChart, timelineChart } from './charts.js';
import { MAX_PAGE_ROWS, type Section, sectionsOf, summaryOf } from './sections.js';

const STYLE = `
:root { color-scheme: light dark; --page: #f4f5f7; --card: #fff; --text: #1c2128; --soft: #59626d;
  --line: #dde1e6; --c1: #2f6fd0; --c2: #d9541e; --c3: #1d8a55; --c4: #8a56c9; --c5: #c99700;
  --c6: #1597a8; --c7: #7b8591 }
@media (prefers-color-scheme: dark) { :root { --page: #12161b; --card: #1c2229; --text: #e8ecf0;
  --soft: #a0aab5; --line: #363f49; --c1: #70a6fa; --c2: #ff9362; --c3: #5cc882; --c4: #bd96f2;
  --c5: #ebc54a; --c6: #52cbdb; --c7: #98a2ae } }
body { margin: 0 auto; padding: 1rem; max-width: 64rem; font: 1rem/1.45 system-ui, sans-serif;
  background: var(--page); color: var(--text) }
section { margin: 1rem 0; padding: 1rem; border-radius: .75rem; background: var(--card); overflow-x: auto }
h1 { margin: .5rem 0; font-size: 1.5rem }
h2 { margin: 0 0 .5rem; font-size: 1.05rem }
p { margin: .25rem 0; overflow-wrap: anywhere }
.note, th, figcaption { color: var(--soft); font-size: .875rem }
.rows { max-height: 28rem; overflow: auto }
table { width: 100%; border-collapse: collapse; font-size: .875rem; font-variant-numeric: tabular-nums }
th, td { padding: .3rem .5rem; text-align: left; white-space: nowrap }
th { position: sticky; top: 0; background: var(--card) }
td { border-top: 1px solid var(--line) }
td:first-child { min-width: 4rem; white-space: normal; overflow-wrap: anywhere }
.n { text-align: right }
svg { display: block; max-width: 100% }
svg text { fill: var(--soft); font-size: 12px }
.charts { display: grid; gap: 1rem; grid-template-columns: repeat(auto-fit, minmax(16rem, 1fr)) }
figure { margin: 0 }
figcaption { text-align: center }
`;

const NUMBER = /^\d[\d.,]*( (\w*B|users?))?$/;

/** `remarks` tell of the input, such as its unreadable lines. `more` is HTML for the end of the page. */
export function htmlOf(report: Report, remarks: readonly string[], more = ''): string {
  return `<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<title>Weir replay</title>
<style>${STYLE}</style>
<h1>Weir replay</h1>
<section>${paragraphs(summaryOf(report))}${paragraphs(remarks, ' class="note"')}</section>
${report.span ? charts(report) : ''}
${sectionsOf(report, MAX_PAGE_ROWS).map(tableSection).join('\n')}
${more}
</html>
`;
}

function paragraphs(sentences: readonly string[], attributes = ''): string {
  return sentences.map((sentence) => `<p${attributes}>${printableHtml(sentence)}</p>`).join('');
}

function charts(report: Report): string {
  const { stepQuarters } = report.timeline;
  const step =
    { 1: 'quarter-hour', 4: 'hour', 24: '6 hours', 96: 'day' }[stepQuarters] ??
    `${stepQuarters / QUARTERS_A_DAY} days`;
  const key = (colour: string): string => `<span style="color: var(${colour})">■</span>`;
  const timelines = report.outcomes.map(
    ({ file }, place) =>
      `<section><h2>Traffic in each ${step}${file && `, under ${printableHtml(file)}`}</h2>${timelineChart(report, place)}
<p class="note">${key('--c1')} let through &nbsp; ${key('--c2')} refused</p></section>`,
  );
  const figures = WINDOWS.map(
    (window) =>
      `<figure>${percentileChart(report, window)}<figcaption>${window}</figcaption></figure>`,
  );
  return `${timelines.join('\n')}
<section><h2>Users from the lightest to the heaviest, by their busiest window</h2>
<div class="charts">${figures.join('')}</div><p class="note">The dots are p50, p95 and p99.</p></section>`;
}

function tableSection({ title, head, rows, notes }: Section): string {
  const isNumber = head.map((_, i) => i > 0 && rows.every((row) => NUMBER.test(row[i]!)));
  const line = (tag: string, cells: readonly string[]): string =>
    `<tr>${cells.map((cell, i) => `<${tag}${isNumber[i] ? ' class="n"' : ''}>${printableHtml(cell)}</${tag}>`).join('')}</tr>\n`;
  const lines = [line('th', head), ...rows.map((row) => line('td', row))].join('');
  const table = rows.length > 0 ? `<div class="rows"><table>${lines}</table></div>` : '';
  return `<section><h2>${printableHtml(title)}</h2>${table}${paragraphs(notes, ' class="note"')}</section>`;
}
