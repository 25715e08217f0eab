import { DateTime } from 'luxon';
import { formatBytes } from '../../shared/bytes.js';
import { isoTime, QUARTER_MS } from '../../shared/calendar.js';
import { sum } from '../../shared/collections.js';
import { csvLine } from '../../shared/csv.js';
import { counted, someOf } from '../../shared/text/words.js';
import { print, printable, printAll, printJsonLine, printLines, tableWriter } from '../output.js';
import type { Unreadable } from '../replay/traffic.js';
import type { ComparedQuarter } from './compare.js';
import type { ComparedUser, Verification } from './verify.js';

const NAMES_SHOWN = 3;
const FIELDS = [
  'start',
  'whole',
  'down',
  'up',
  'ledger_least',
  'ledger_most',
  'unmetered',
  'overbilled',
] as const;

export function differs({ quarters }: ComparedUser): boolean {
  return quarters.some(({ unmetered, overbilled }) => unmetered + overbilled > 0);
}

export async function printReport(result: Verification, zone: string): Promise<void> {
  const { coverage, unplacedLogins } = result;
  const users = inOrder(result.users);
  const timeOf = (atMs: number, format: string): string =>
    DateTime.fromMillis(Math.floor(atMs), { zone }).toFormat(`yyyy-MM-dd ${format}`);
  const rows = users.flatMap((user) =>
    user.quarters.map((one) => [
      nameOf(user),
      timeOf(one.quarter * QUARTER_MS, 'HH:mm'),
      formatBytes(one.down),
      formatBytes(one.up),
      [...new Set([one.ledger.least, one.ledger.most].map(formatBytes))].join(' to '),
      resultOf(one),
    ]),
  );
  const titles = ['user', 'quarter', 'wire down', 'wire up', 'ledger', 'result'];
  if (rows.length > 0) await print(`${tableWriter()([titles, ...rows])}\n`);

  const runs = coverage.runs.map(
    ({ fromMs, toMs }) => `from ${timeOf(fromMs, 'HH:mm:ss')} to ${timeOf(toMs, 'HH:mm:ss')}`,
  );
  const whole = coverage.wholeQuarters;
  const lines = [
    `Captured ${listOf(runs)} (${zone}): ${whole || 'no'} whole quarter-hour${whole > 1 ? 's' : ''}.`,
  ];
  if (whole === 0)
    lines.push(
      'So a bill that is too high cannot be found. Capture for longer, or say with --from and --to when the capture ran.',
    );
  if (unplacedLogins.length > 0)
    lines.push(
      `Not compared, as no address is known for them: ${listOf(unplacedLogins)}. See --uid and --user.`,
    );
  const differing = users.filter(differs);
  for (const user of differing) lines.push(...findingsOf(user));
  if (differing.some(({ quarters }) => quarters.some(({ isAtEdge }) => isAtEdge)))
    lines.push(
      'A connection was open when the capture began or ended. A front end beside the agent counts it all at its end.',
    );
  if (differing.length === 0 && users.length > 0)
    lines.push(`No difference is unexplained, for ${counted(users.length, 'user')}.`);
  await printLines(lines);
}

export async function printJson(result: Verification, unreadable: Unreadable): Promise<void> {
  const users = inOrder(result.users).map((user) => ({
    uid: user.uids[0] ?? user.addresses[0],
    uids: user.uids,
    addresses: user.addresses,
    ok: !differs(user),
    down: sum(user.quarters.map(({ down }) => down)),
    up: sum(user.quarters.map(({ up }) => up)),
    quarters: user.quarters.map(fieldsOf),
  }));
  const answer = {
    ok: users.length > 0 && users.every(({ ok }) => ok),
    whole_quarters: result.coverage.wholeQuarters,
    users,
    not_compared: result.unplacedLogins,
    unreadable: unreadable.causes,
    warnings: unreadable.warnings,
  };
  await printJsonLine(answer);
}

export async function printCsv({ users }: Verification): Promise<void> {
  function* lines(): Generator<string> {
    yield csvLine(['uids', 'addresses', ...FIELDS]);
    for (const { uids, addresses, quarters } of inOrder(users)) {
      const names = [uids, addresses].map((list) => printable(list.join(' ')));
      for (const fields of quarters.map(fieldsOf))
        yield csvLine([...names, ...FIELDS.map((name) => String(fields[name]))]);
    }
  }
  await printAll(lines());
}

function fieldsOf(
  one: ComparedQuarter,
): Record<(typeof FIELDS)[number], string | number | boolean> {
  return {
    start: isoTime(one.quarter * QUARTER_MS),
    whole: one.isWhole,
    down: one.down,
    up: one.up,
    ledger_least: one.ledger.least,
    ledger_most: one.ledger.most,
    unmetered: one.unmetered,
    overbilled: one.overbilled,
  };
}

function inOrder(users: readonly ComparedUser[]): ComparedUser[] {
  const collator = new Intl.Collator('en', { numeric: true });
  return users
    .map((user) => ({ user, name: nameOf(user) }))
    .sort((a, b) => collator.compare(a.name, b.name))
    .map(({ user }) => user);
}

function nameOf({ uids, addresses }: ComparedUser): string {
  if (uids.length === 0) return listOf(addresses);
  const isOwn = addresses.every((address) => uids.includes(address));
  return isOwn ? listOf(uids) : `${listOf(uids)} at ${listOf(addresses)}`;
}

function listOf(names: readonly string[]): string {
  return someOf(names, NAMES_SHOWN);
}

function resultOf({ isWhole, unmetered, overbilled }: ComparedQuarter): string {
  if (unmetered > 0) return `${formatBytes(unmetered)} NOT METERED`;
  if (overbilled > 0) return `${formatBytes(overbilled)} NOT ON THE WIRE`;
  return isWhole ? 'ok' : 'ok (captured in part)';
}

function findingsOf(user: ComparedUser): string[] {
  const unmetered = sum(user.quarters.map((one) => one.unmetered));
  const overbilled = sum(user.quarters.map((one) => one.overbilled));
  const name = nameOf(user);
  return [
    unmetered > 0 &&
      `${name}: at least ${formatBytes(unmetered)} on the wire is not in the ledger.`,
    overbilled > 0 &&
      `${name}: at least ${formatBytes(overbilled)} in the ledger is not on the wire.`,
  ].filter((line) => line !== false);
}
