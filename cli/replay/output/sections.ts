// The table for a terminal and the HTML page show the same sections.
import { DateTime } from 'luxon';
import { formatBytes } from '../../../shared/bytes.js';
import { DAY_MS, WINDOWS } from '../../../shared/calendar.js';
import { PERCENTILES } from '../percentiles.js';
import type { Outcome, Report, ShownHit, UserOutcome, UserRow } from '../report.js';

export const MAX_TERMINAL_ROWS = 20;
export const MAX_PAGE_ROWS = 1000;

/** All text is raw, and may hold users' names. */
export interface Section {
  readonly title: string;
  readonly head: readonly string[];
  readonly rows: readonly (readonly string[])[];
  readonly notes: readonly string[];
}

const EFFECT_WORDS = { refuse: 'refused', slow: 'slowed', shadow: 'shadow' };
const COUNT_WORDS = { both: 'both directions', download: 'downloads', upload: 'uploads' };
const SHORTEST_MONTH_MS = 27 * DAY_MS;

export function localTime(atMs: number, { settings }: Report): string {
  const options = { zone: settings.timezone, locale: 'en' };
  return DateTime.fromMillis(atMs, options).toFormat('yyyy-MM-dd HH:mm');
}

export function summaryOf(report: Report): string[] {
  const { span, total, settings, outcomes } = report;
  if (!span) return ['The input holds no traffic.'];
  const [from, to] = [span.firstMs, span.lastMs].map((atMs) => localTime(atMs, report));
  return [
    `From ${from} to ${to} (${settings.timezone}), ${users(report.userCount)} moved ${formatBytes(total.down)} down and ${formatBytes(total.up)} up.`,
    ...outcomes.filter(({ file }) => file).map((one) => verdictOf(one, total.down + total.up)),
  ];
}

function verdictOf({ file, refused, slowed, shadow, refused_users }: Outcome, all: number): string {
  const percent = (100 * refused) / (all || 1);
  const share = percent > 0 && percent < 0.1 ? 'under 0.1' : percent.toFixed(1);
  const refusal =
    refused_users === 0
      ? 'nothing'
      : `${formatBytes(refused)} (${share}%) to ${users(refused_users)}`;
  const slowing = slowed > 0 ? `, and slowed ${formatBytes(slowed)}` : '';
  const trial = shadow > 0 ? ` Its shadow limits were passed by ${formatBytes(shadow)}.` : '';
  return `${file} would have refused ${refusal}${slowing}.${trial}`;
}

function users(count: number): string {
  return `${count.toLocaleString('en')} ${count === 1 ? 'user' : 'users'}`;
}

/** Sections without rows are left out. */
export function sectionsOf(report: Report, maxRows: number): Section[] {
  if (!report.span) return [];
  const sections = [
    ...(report.outcomes.length > 1 ? [changes(report, maxRows)] : []),
    ...report.outcomes.flatMap((outcome, place) => [
      rulesThatActed(outcome, maxRows),
      touchedUsers(report, place, maxRows),
    ]),
    heaviestUsers(report, maxRows),
    percentiles(report),
    suggestedLimits(report),
  ];
  return sections.filter(({ rows, notes }) => rows.length + notes.length > 0);
}

/** This keeps the items that weigh most, and never holds more than twice their number. */
function topRows<Item>(
  items: Iterable<Item>,
  maxRows: number,
  weightOf: (item: Item) => number,
  cellsOf: (item: Item) => string[],
): Pick<Section, 'rows' | 'notes'> {
  const top: Item[] = [];
  const trim = (): unknown => top.sort((a, b) => weightOf(b) - weightOf(a)).splice(maxRows);
  let count = 0;
  for (const item of items) {
    count++;
    if (top.push(item) >= 2 * maxRows) trim();
  }
  trim();
  return { rows: top.map(cellsOf), notes: moreRows(count - top.length) };
}

function moreRows(count: number): string[] {
  return count > 0 ? [`And ${count.toLocaleString('en')} more. --json has them all.`] : [];
}

function changes(report: Report, maxRows: number): Section {
  function* changed(): Generator<{ user: UserRow; other: UserOutcome; weight: number }> {
    for (const user of report.touchedUsers()) {
      const other = user.against!;
      const weight = Math.abs(other.refused - user.refused) + Math.abs(other.slowed - user.slowed);
      if (weight > 0) yield { user, other, weight };
    }
  }
  const { rows, notes } = topRows(
    changed(),
    maxRows,
    ({ weight }) => weight,
    ({ user, other }) => [
      user.uid,
      ...[user.refused, other.refused, user.slowed, other.slowed].map(formatBytes),
    ],
  );
  const [before, after] = report.outcomes.map(({ file }) => file);
  return {
    title: `What changes from ${before || 'no rules'} to ${after}`,
    head: ['user', 'refused before', 'refused after', 'slowed before', 'slowed after'],
    rows,
    notes: rows.length > 0 ? notes : ['Each user is refused and slowed for the same bytes.'],
  };
}

function rulesThatActed({ file, rules }: Outcome, maxRows: number): Section {
  return {
    title: `Lines of ${file} that would have acted`,
    head: ['line', 'effect', 'users', 'bytes', 'rule'],
    ...topRows(
      rules,
      maxRows,
      ({ bytes }) => bytes,
      ({ line, effect, users, bytes, text }) => {
        return [String(line), EFFECT_WORDS[effect], String(users), formatBytes(bytes), text];
      },
    ),
  };
}

function touchedUsers(report: Report, place: number, maxRows: number): Section {
  function* hits(): Generator<{ uid: string; hit: ShownHit }> {
    for (const user of report.touchedUsers()) {
      for (const hit of (place === 0 ? user : user.against!).hits) yield { uid: user.uid, hit };
    }
  }
  return {
    title: `Users whom ${report.outcomes[place]!.file} would have touched`,
    head: ['user', 'effect', 'bytes', 'line', 'limit', 'first', 'last'],
    ...topRows(
      hits(),
      maxRows,
      ({ hit }) => hit.bytes,
      ({ uid, hit: { effect, bytes, line, window, scope, unit, first, last } }) => [
        uid,
        EFFECT_WORDS[effect],
        formatBytes(bytes),
        String(line),
        window
          ? `${window}${scope === 'total' ? ' total' : ''}${unit === '*' ? '' : ` of ${unit}`}`
          : 'DENY',
        ...[first, last].map((time) => localTime(Date.parse(time), report)),
      ],
    ),
  };
}

function heaviestUsers(report: Report, maxRows: number): Section {
  const rows: string[][] = [];
  for (const { uid, down, up, refused, peak } of report.users()) {
    const sizes = [down, up, refused, ...WINDOWS.map((window) => peak[window])];
    if (rows.push([uid, ...sizes.map(formatBytes)]) === maxRows) break;
  }
  return {
    title: 'Heaviest users',
    head: ['user', 'down', 'up', 'refused', ...WINDOWS.map((window) => `peak ${window}`)],
    rows,
    notes: moreRows(report.userCount - rows.length),
  };
}

function percentiles({ peaks, settings, span }: Report): Section {
  const values = peaks.percentiles();
  const isShort = span!.lastMs - span!.firstMs < SHORTEST_MONTH_MS;
  return {
    title: `Each user's busiest month, day and quarter-hour, counting ${COUNT_WORDS[settings.count]}`,
    head: ['window', ...Object.keys(PERCENTILES)],
    rows: WINDOWS.map((window) => [window, ...Object.values(values[window]).map(formatBytes)]),
    notes: isShort ? ['The input covers less than a month, so a whole month would be higher.'] : [],
  };
}

function suggestedLimits({ peaks, userCount }: Report): Section {
  return {
    title: 'Limits that would each touch only the heaviest users',
    head: ['top', ...WINDOWS, 'together they touch', 'as a rule'],
    rows: peaks
      .suggestedLimits()
      .map((limits) => [
        `${limits.percent}%`,
        ...WINDOWS.map((window) => formatBytes(limits[window])),
        users(limits.users),
        limits.rule,
      ]),
    notes: userCount < 100 ? ['With fewer than 100 users, the top 1% is nobody.'] : [],
  };
}
