import { isoTime, quarterAt } from '../../shared/calendar.js';
import type { MasterConfig, UidSource } from '../../shared/config/types.js';
import { Failure } from '../../shared/failure.js';
import type { WildcardScope } from '../../shared/wildcard-scope.js';
import { printable } from '../output.js';
import { Captures, isCapture, type TimeSpan } from '../replay/capture/index.js';
import { readInputs } from '../replay/input.js';
import type { Unreadable } from '../replay/traffic.js';
import { compare, type ComparedQuarter } from './compare.js';
import { Coverage } from './coverage.js';
import { Groups, isLogin, OTHER_LOGINS, type Group, type NamedUser } from './groups.js';
import { LedgerReader, type UserUsage } from './ledger.js';
import { movedBytes, type ByteRange } from './units.js';
import { Wire } from './wire.js';

const MAX_LISTED_LOGINS = 1000;

export interface VerifySettings extends Partial<TimeSpan> {
  readonly clients?: readonly string[];
  readonly source: UidSource;
  readonly users: readonly NamedUser[];
  readonly tolerance: number;
}

export interface ComparedUser extends Group {
  readonly quarters: readonly ComparedQuarter[];
}

export interface Verification {
  readonly coverage: Coverage;
  readonly users: readonly ComparedUser[];
  /** These have usage while the capture ran, but nothing ties them to an address. */
  readonly unplacedLogins: readonly string[];
}

export async function verify(
  config: MasterConfig,
  inputs: readonly string[],
  settings: VerifySettings,
  unreadable: Unreadable,
): Promise<Verification> {
  const reader = new LedgerReader(config);
  try {
    const [wire, coverage] = await readWire(inputs, settings, unreadable);
    const { fromMs } = coverage.runs[0]!;
    if (quarterAt(fromMs) < reader.firstKeptQuarter) {
      throw new Failure(
        `the capture begins at ${isoTime(Math.floor(fromMs))}, and the ledger keeps quarter-hours for only ${config.historyDays} days (history_days); choose a later start with --from`,
      );
    }
    const groups = new Groups(wire, settings.users, settings.clients);
    const unplaced = new Set<string>();
    const ledger = reader.read(coverage.ledgerSpans, ({ uid, quarter }) => {
      if (groups.wants(uid)) return true;
      if (unplaced.size < MAX_LISTED_LOGINS && isLogin(uid) && coverage.isTouched(quarter))
        unplaced.add(uid);
      return false;
    });
    const users = groups.form(ledger).map(({ uids, addresses }) => {
      const usages = uids.flatMap((uid) => ledger.get(uid) ?? []);
      const quarters = compare(
        addresses.map((address) => wire.byAddress.get(address)!),
        movedByQuarter(usages, config.wildcardScope ?? 'dst'),
        coverage,
        settings.tolerance,
      );
      const shown = uids.includes(OTHER_LOGINS) ? [OTHER_LOGINS] : uids.sort();
      return { uids: shown, addresses: addresses.sort(), quarters };
    });
    return {
      coverage,
      users: users.filter(({ quarters }) => quarters.length > 0),
      unplacedLogins: [...unplaced].sort(),
    };
  } finally {
    reader.close();
  }
}

async function readWire(
  inputs: readonly string[],
  settings: VerifySettings,
  unreadable: Unreadable,
): Promise<[Wire, Coverage]> {
  const wire = new Wire(settings.source);
  const captures = new Captures(
    { clients: settings.clients, observer: wire },
    () => {},
    unreadable,
  );
  await readInputs(
    inputs,
    (firstBytes) => {
      if (isCapture(firstBytes)) return captures.reader();
      throw new Failure(`${printable(unreadable.input)} is not a pcap or pcapng capture`);
    },
    unreadable,
  );
  wire.endMs = captures.spans.reduce((latest, { toMs }) => Math.max(latest, toMs), 0);
  captures.end();
  const coverage = new Coverage(captures.spans, settings);
  if (coverage.runs.length > 0) return [wire, coverage];
  throw new Failure(
    captures.spans.length === 0
      ? 'there are no packets to compare'
      : 'no packet lies between --from and --to',
  );
}

function movedByQuarter(
  usages: readonly UserUsage[],
  scope: WildcardScope,
): Map<number, ByteRange> {
  const moved = new Map<number, ByteRange>();
  for (const usage of usages) {
    for (const [quarter, units] of usage) {
      const before = moved.get(quarter) ?? { least: 0, most: 0 };
      const { least, most } = movedBytes(units, scope);
      moved.set(quarter, { least: before.least + least, most: before.most + most });
    }
  }
  return moved;
}
