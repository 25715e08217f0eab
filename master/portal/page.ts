// The page has no script and loads nothing, so its address is never sent anywhere.
import { hash } from 'node:crypto';
import { DateTime } from 'luxon';
import { LIMITS } from '../../shared/accounts/counters.js';
import { formatBytes } from '../../shared/bytes.js';
import { escapeHtml } from '../../shared/text/words.js';
import { HISTORY_DAYS, type Balance, type Statement } from './statement.js';

const STYLE = `
:root { color-scheme: light dark; --page: #f4f5f7; --card: #fff; --text: #1c2128; --soft: #59626d;
  --line: #dde1e6; --good: #17753a; --bad: #b8261c; --bar: #2160c4 }
@media (prefers-color-scheme: dark) { :root { --page: #12161b; --card: #1c2229; --text: #e8ecf0;
  --soft: #a0aab5; --line: #363f49; --good: #5cc882; --bad: #ff8f85; --bar: #70a6fa } }
body { margin: 0 auto; padding: 1rem; max-width: 34rem; font: 1rem/1.45 system-ui, sans-serif;
  background: var(--page); color: var(--text) }
section { margin: 1rem 0; padding: 1rem; border-radius: .75rem; background: var(--card) }
h1 { margin: .5rem 0 .25rem; font-size: 1.5rem; overflow-wrap: anywhere }
h2 { margin: 0; font-size: 1rem; color: var(--soft) }
p { margin: .25rem 0 }
.state { font-weight: 600; color: var(--bad) }
.active { color: var(--good) }
.figure { font-size: 1.75rem; font-weight: 600 }
.soft, th { color: var(--soft); font-size: .875rem }
progress { display: block; width: 100%; height: .5rem; margin: .5rem 0; border: 0; border-radius: 1rem;
  overflow: hidden; appearance: none; background: var(--line) }
progress::-webkit-progress-bar { background: var(--line) }
progress::-webkit-progress-value { background: var(--bar) }
progress::-moz-progress-bar { background: var(--bar) }
table { width: 100%; border-collapse: collapse; font-size: .875rem; font-variant-numeric: tabular-nums }
th, td { padding: .5rem 0 .5rem .25rem; text-align: right }
td { border-top: 1px solid var(--line) }
th:first-child, td:first-child { padding-left: 0; text-align: left }
`;

export const CONTENT_SECURITY_POLICY = `default-src 'none'; style-src 'sha256-${hash('sha256', STYLE, 'base64')}'; img-src data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'`;

const WINDOW_TITLES = {
  total: 'Your traffic',
  month: 'This period',
  day: 'Today',
  quarter: 'This quarter of an hour',
};

export function statementPage(statement: Statement): string {
  const { name, state, usage, timezone } = statement;
  const limited = LIMITS.filter((window) => usage[window].limit !== null);
  const balances = (limited.length > 0 ? limited : (['month'] as const)).map((window) =>
    balanceSection(WINDOW_TITLES[window], usage[window], statement),
  );
  return page(`<h1>${escapeHtml(name)}</h1>
<p class="state ${state}">${stateSentence(statement)}</p>
<p>${expirySentence(statement)}</p>
${balances.join('\n')}
${addressSection(statement)}
${historySection(statement)}
<p class="soft">Times are in ${escapeHtml(timezone)}. Anyone who has this link can see this page.</p>`);
}

export function errorPage(message: string): string {
  return page(`<section><p>${escapeHtml(message)}</p></section>`);
}

function page(body: string): string {
  return `<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>Your account</title>
<link rel="icon" href="data:,">
<style>${STYLE}</style>
<main>
${body}
</main>
</html>
`;
}

function stateSentence({
  state,
  state_of_pool: shared,
  slows_when_spent: slows,
}: Statement): string {
  const subject = shared ? 'The account that you share' : 'Your account';
  const traffic = shared ? 'The traffic that you share' : 'Your traffic';
  return {
    active: 'Your account is active.',
    spent: `${traffic} is used up${slows ? ', so your speed is reduced' : ''}. Ask your provider for more.`,
    expired: `${subject} has expired. Ask your provider to renew it.`,
    suspended: `${subject} is suspended. Please contact your provider.`,
  }[state];
}

function expirySentence({ expires_at: end, awaits_first_use: waits, timezone }: Statement): string {
  if (end === null) return waits ? 'Its time starts when you first use it.' : 'It has no end date.';
  // An end at midnight was given as a date, and reads best as that date.
  const time = localTime(end, timezone);
  const isMidnight = time.equals(time.startOf('day'));
  const when = isMidnight
    ? `the end of ${time.minus({ days: 1 }).toFormat('d MMMM yyyy')}`
    : timeText(end, timezone);
  return `It ${time.toMillis() > Date.now() ? 'is' : 'was'} valid until ${when}.`;
}

function balanceSection(title: string, balance: Balance, statement: Statement): string {
  const { used, limit, resets_at: resetsAt } = balance;
  const { expires_at: end, timezone } = statement;
  if (limit === null) {
    return `<section><h2>${title}</h2><p class="figure">${formatBytes(used)} used</p>
<p class="soft">This account has no limit of its own.</p></section>`;
  }
  const left = Math.max(0, limit - used);
  const renews = resetsAt !== null && (end === null || resetsAt < end);
  return `<section><h2>${title}</h2><p class="figure">${formatBytes(left)} left</p>
<progress aria-label="Traffic left" max="${limit || 1}" value="${left}"></progress>
<p class="soft">${formatBytes(used)} of ${formatBytes(limit)} used.
${renews ? `Renews on ${timeText(resetsAt, timezone)}.` : ''}</p></section>`;
}

function addressSection({ addresses }: Statement): string {
  if (addresses?.length === 0) return '';
  const rows = addresses?.map(({ address, free_in_seconds: seconds }) => {
    const state = seconds === null ? 'connected' : `free in ${seconds} s`;
    return `<tr><td>${escapeHtml(address)}</td><td>${state}</td></tr>`;
  });
  const content = rows
    ? `<table><tr><th>Address</th><th>State</th></tr>\n${rows.join('\n')}</table>`
    : '<p>They cannot be listed just now. Please try again.</p>';
  return `<section><h2>Addresses in use</h2>${content}</section>`;
}

function historySection({ history }: Statement): string {
  const rows = history.map(({ day, down, up, charged }) => {
    const cells = [
      localTime(day, 'UTC').toFormat('d MMM'),
      ...[down, up, charged].map(formatBytes),
    ];
    return `<tr>${cells.map((cell) => `<td>${cell}</td>`).join('')}</tr>`;
  });
  const table = `<table><tr><th>Day</th><th>Down</th><th>Up</th><th>Charged</th></tr>
${rows.join('\n')}</table>`;
  const content = rows.length > 0 ? table : '<p>No traffic.</p>';
  return `<section><h2>The last ${HISTORY_DAYS} days</h2>${content}</section>`;
}

function localTime(iso: string, zone: string): DateTime {
  return DateTime.fromISO(iso, { zone, locale: 'en' });
}

function timeText(iso: string, zone: string): string {
  return localTime(iso, zone).toFormat("d MMMM yyyy 'at' HH:mm");
}
