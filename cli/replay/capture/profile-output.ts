import { DateTime } from 'luxon';
import { formatBytes } from '../../../shared/bytes.js';
import { isoTime } from '../../../shared/calendar.js';
import { inPieces } from '../../../shared/collections.js';
import { csvLine } from '../../../shared/csv.js';
import { printable, printableHtml, tableWriter } from '../../output.js';
import {
  CLASSES,
  INTERVAL_BOUNDS_MS,
  SIZE_BOUNDS,
  type Profile,
  type ProfileRow,
} from './profile.js';

/** The page has only the heaviest users, and only the heaviest windows of each. */
const PAGE_USERS = 50;
const PAGE_WINDOWS = 200;
const TABLE_PAGE_ROWS = 1000;
const CHART = { width: 800, height: 120 };

const SIZE_NAMES = binNames('size', SIZE_BOUNDS);
const INTERVAL_NAMES = binNames('interval_ms', INTERVAL_BOUNDS_MS);
const TITLES = [
  'from',
  'down',
  'up',
  'packets',
  'mean size',
  'mean interval',
  'entropy',
  'classes',
];

/** These are the profile's parts of each output of `weir replay`. */
export class ProfileOutput {
  constructor(
    private readonly profile: Profile,
    private readonly timezone: string,
  ) {}

  json(): unknown {
    const named = (names: string[], counts: number[]): object =>
      Object.fromEntries(names.map((name, i) => [name, counts[i]]));
    const windows = Array.from(this.profile.rows(), (row) => ({
      uid: row.uid,
      start: isoTime(row.startMs),
      down: row.down,
      up: row.up,
      classes: row.classes,
      packets: row.packets,
      sizes: named(SIZE_NAMES, row.sizes),
      intervals: named(INTERVAL_NAMES, row.intervals),
      mean_interval_ms: row.meanIntervalMs,
      entropy: row.entropy,
    }));
    return { window_seconds: this.profile.windowMs / 1000, windows };
  }

  *table(): Iterable<string> {
    yield `\n${this.title}:\n`;
    const rows = [...this.profile.rows()];
    if (rows.length === 0) yield 'No capture has payload of a client.\n';
    const table = tableWriter();
    const head = [['user', ...TITLES]];
    for (const page of inPieces(rows, TABLE_PAGE_ROWS))
      yield table([...head.splice(0), ...page.map((row) => [row.uid, ...this.cellsOf(row)])]);
  }

  *csv(): Iterable<string> {
    const bins = [...SIZE_NAMES, ...INTERVAL_NAMES];
    yield csvLine([
      'uid',
      'start',
      'down',
      'up',
      ...CLASSES,
      'packets',
      ...bins,
      'mean_interval_ms',
      'entropy',
    ]);
    for (const row of this.profile.rows()) {
      const bytes = [row.down, row.up, ...CLASSES.map((name) => row.classes[name])];
      const packets = [row.packets, ...row.sizes, ...row.intervals];
      yield csvLine([
        printable(row.uid),
        isoTime(row.startMs),
        ...bytes,
        ...packets,
        row.meanIntervalMs,
        row.entropy,
      ]);
    }
  }

  html(): string {
    const users = new Map<string, { bytes: number; rows: ProfileRow[] }>();
    for (const row of this.profile.rows()) {
      const user = users.get(row.uid) ?? { bytes: 0, rows: [] };
      user.bytes += bytesOf(row);
      user.rows.push(row);
      users.set(row.uid, user);
    }
    const heaviest = [...users].sort(([, a], [, b]) => b.bytes - a.bytes).slice(0, PAGE_USERS);
    const legend = CLASSES.map((name, i) => `<span style="color:${colourOf(i)}">■</span> ${name}`);
    return [
      `<section><h2>${printableHtml(this.title)}</h2>`,
      `<p class="note">${legend.join(' &nbsp; ')}</p>`,
      users.size > PAGE_USERS
        ? `<p class="note">These are the heaviest ${PAGE_USERS} of ${users.size} users.</p>`
        : '',
      ...heaviest.map(([uid, { rows }]) => this.userHtml(uid, rows)),
      '</section>',
    ].join('\n');
  }

  private get title(): string {
    const seconds = this.profile.windowMs / 1000;
    const length = seconds % 60 === 0 ? `${seconds / 60} min` : `${seconds} s`;
    return `Traffic profile, in windows of ${length} (${this.timezone})`;
  }

  private userHtml(uid: string, all: readonly ProfileRow[]): string {
    const rows = all
      .toSorted((a, b) => bytesOf(b) - bytesOf(a))
      .slice(0, PAGE_WINDOWS)
      .sort((a, b) => a.startMs - b.startMs);
    const line = (tag: string, cells: readonly string[]): string =>
      `<tr>${cells.map((cell) => `<${tag}>${printableHtml(cell)}</${tag}>`).join('')}</tr>`;
    const shown =
      rows.length < all.length
        ? `The heaviest ${rows.length} of ${all.length} windows`
        : 'Each window';
    return [
      `<h3>${printableHtml(uid)}</h3>`,
      this.chartOf(rows),
      `<details><summary>${shown}</summary><table>`,
      line('th', TITLES),
      ...rows.map((row) => line('td', this.cellsOf(row))),
      '</table></details>',
    ].join('\n');
  }

  /** Each window is a bar, with its classes stacked. */
  private chartOf(rows: readonly ProfileRow[]): string {
    const { width, height } = CHART;
    const { windowMs } = this.profile;
    const [fromMs, toMs] = [rows[0]!.startMs, rows.at(-1)!.startMs + windowMs];
    const most = Math.max(...rows.map(bytesOf));
    const barWidth = Math.max(1, (0.9 * width * windowMs) / (toMs - fromMs));
    const bars = rows.flatMap((row) => {
      const x = (width * (row.startMs - fromMs)) / (toMs - fromMs);
      let y = 20 + height;
      return CLASSES.flatMap((name, i) => {
        if (row.classes[name] === 0) return [];
        const tall = (height * row.classes[name]) / most;
        y -= tall;
        const box = `x="${x.toFixed(1)}" y="${y.toFixed(1)}" width="${barWidth.toFixed(1)}" height="${tall.toFixed(1)}"`;
        const tip = `${this.timeOf(row.startMs)}: ${formatBytes(row.classes[name])} ${name}`;
        return `<rect ${box} fill="${colourOf(i)}"><title>${tip}</title></rect>`;
      });
    });
    return `<svg viewBox="0 0 ${width} ${height + 40}" role="img" aria-label="Bytes of each class by time">
<text y="14">${formatBytes(most)}</text>${bars.join('')}
<text y="${height + 36}">${this.timeOf(fromMs)}</text>
<text x="${width}" y="${height + 36}" text-anchor="end">${this.timeOf(toMs)}</text></svg>`;
  }

  private cellsOf(row: ProfileRow): string[] {
    const shares = CLASSES.filter((name) => row.classes[name] > 0)
      .sort((a, b) => row.classes[b] - row.classes[a])
      .map((name) => `${name} ${Math.round((100 * row.classes[name]) / bytesOf(row)) || '<1'}%`);
    return [
      this.timeOf(row.startMs),
      formatBytes(row.down),
      formatBytes(row.up),
      String(row.packets),
      formatBytes(Math.round(bytesOf(row) / row.packets)),
      row.meanIntervalMs === null ? '-' : `${row.meanIntervalMs.toFixed(1)} ms`,
      row.entropy?.toFixed(2) ?? '-',
      shares.join(', '),
    ];
  }

  private timeOf(atMs: number): string {
    const format =
      this.profile.windowMs % 60_000 === 0 ? 'yyyy-MM-dd HH:mm' : 'yyyy-MM-dd HH:mm:ss';
    return DateTime.fromMillis(atMs, { zone: this.timezone }).toFormat(format);
  }
}

function bytesOf({ down, up }: ProfileRow): number {
  return down + up;
}

function binNames(what: string, bounds: readonly number[]): string[] {
  return bounds.map((bound, i) =>
    bound === Infinity ? `${what}_from_${bounds[i - 1]}` : `${what}_below_${bound}`,
  );
}

function colourOf(place: number): string {
  return CLASSES[place] === 'unknown' ? 'gray' : `var(--c${place + 1})`;
}
