// A change that looks like a typing mistake is still made, as a script may mean it. The operator
// is told, and can undo it.
import { accountIdOf, isAccountUnit } from '../../../shared/accounts/counters.js';
import { formatBytes, GIB, MIB } from '../../../shared/bytes.js';
import { quarterAt, WINDOWS, within } from '../../../shared/calendar.js';
import { Failure } from '../../../shared/failure.js';
import { shown } from '../../../shared/text/words.js';
import { TOTAL } from '../../../shared/uid.js';
import type { Adjustment, Topup, Undo } from '../../../shared/wire/entry.js';
import type { Ledger } from '../../ledger/ledger.js';
import { accountObstacles } from '../counters/account-obstacles.js';
import { detailOf, type CounterDetail } from '../counters/detail.js';
import { describeCounter, spentLimits } from '../counters/sentences.js';
import { tryRollUp } from '../http/disk.js';
import type { AdminContext } from '../http/route.js';

const LARGE_TOPUP = { timesTheLimit: 10, aboveBytes: GIB };
const SMALL_TOPUP = { shareOfTheLimit: 1 / 10_000, belowBytes: MIB };
/** Only the first rules are searched for a similar UID, because a file may have a million. */
const RULES_COMPARED = 1000;

/** The change has been made already, so `counter` includes it. */
export async function warningsOf(
  change: Adjustment,
  counter: CounterDetail,
  context: AdminContext,
): Promise<string[]> {
  const { ledger } = context.server;
  const { unit, uid } = change;
  if (isAccountUnit(unit)) {
    const account = ledger.accounts.byId(accountIdOf(uid));
    return account ? accountObstacles(ledger, account).map(({ text }) => text) : [];
  }
  const total = uid === TOTAL ? [] : [detailOf(context.server, { unit, uid: TOTAL }, [])];
  const mistakes = [
    change.type === 'undo' ? warnOfUndo(change, ledger) : await warnOfUser(change, context),
    change.type === 'topup' ? warnOfTopup(change, counter) : undefined,
  ];
  return [
    ...mistakes.filter((warning) => warning !== undefined),
    ...spentLimits([counter, ...total], ['refuse', 'slow']),
  ];
}

async function warnOfUser(
  { unit, uid }: Adjustment,
  context: AdminContext,
): Promise<string | undefined> {
  const { ledger } = context.server;
  if (uid === TOTAL || ledger.rules.ownRules.profileOf(uid) !== undefined) return undefined;
  if (ledger.read(unit, uid, ledger.windowsOf(unit, uid)).charged.month > 0) return undefined;
  const others = ledger.rules.rules.slice(0, RULES_COMPARED).flatMap((rule) => rule.uid ?? []);
  try {
    await tryRollUp(context);
    const { seen, near } = await context.queries.run('lookUpUser', { uid, others });
    if (seen) return undefined;
    const hint = near ? `Did you mean ${shown(near)}?` : 'Check its spelling and letter case.';
    return `The UID ${shown(uid)} has never been seen, and no rule names it. ${hint}`;
  } catch (error) {
    // The change is made, so a busy database must not turn the answer into an error.
    if (!(error instanceof Failure)) throw error;
    return `The UID ${shown(uid)} has no usage here this month, and no rule names it.`;
  }
}

function warnOfTopup({ window, bytes }: Topup, counter: CounterDetail): string | undefined {
  const ruled = counter.limits
    .filter((one) => one.window === window && one.effect !== 'shadow')
    .map(({ limit, topped_up }) => limit - topped_up);
  if (ruled.length === 0) {
    const limited = WINDOWS.filter((other) => counter[other].limit !== null);
    return (
      `There is no ${window} limit for ${describeCounter(counter)}, so this top-up changes nothing.` +
      (limited.length > 0 ? ` Top up the ${limited.join(' or the ')} instead.` : '')
    );
  }
  return warnOfTopupSize(window, bytes, Math.min(...ruled));
}

/** `limit` is without top-ups. */
export function warnOfTopupSize(window: string, bytes: number, limit: number): string | undefined {
  // Under a limit of 0, as in a prepaid plan, top-ups are all that a user has.
  if (limit <= 0) return undefined;
  const ofLimit = `the ${window} limit of ${formatBytes(limit)}. Check its unit.`;
  if (bytes > LARGE_TOPUP.aboveBytes && bytes >= limit * LARGE_TOPUP.timesTheLimit) {
    const times = Math.floor(bytes / limit).toLocaleString('en');
    return `This top-up of ${formatBytes(bytes)} is ${times} times ${ofLimit}`;
  }
  if (bytes < SMALL_TOPUP.belowBytes && bytes < limit * SMALL_TOPUP.shareOfTheLimit) {
    return `This top-up of ${formatBytes(bytes)} is tiny beside ${ofLimit}`;
  }
  return undefined;
}

function warnOfUndo({ undoes, unit, uid }: Undo, ledger: Ledger): string | undefined {
  const undone = ledger.findAdjustment(undoes);
  if (!undone) return undefined;
  const window = undone.type === 'topup' ? undone.window : 'month';
  if (within(ledger.windowsOf(unit, uid)[window], quarterAt(undone.atMs))) return undefined;
  return `The ${window} of that change has ended, so undoing it changes no counter now.`;
}
