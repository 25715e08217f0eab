import * as v from 'valibot';
import { ANY, resolveDst } from '../../../rules/dst.js';
import { explain, type Explanation } from '../../../rules/explain.js';
import type { RuleSet } from '../../../rules/rule-set.js';
import { distinctRules, type Rule } from '../../../rules/rule.js';
import { ANONYMOUS, TOTAL } from '../../../shared/uid.js';
import { FIRST_COUNTER } from '../../queries/counters.js';
import { showAccount, type AccountAnswer } from '../accounts/show.js';
import { tryRollUp } from '../http/disk.js';
import * as field from '../http/fields.js';
import type { Caller } from '../http/roles.js';
import { getRoute, type AdminContext } from '../http/route.js';
import { readDetail, type CounterDetail, type RuleLine } from '../counters/detail.js';
import { currentMonth, listUsage } from '../counters/usage.js';
import { verdictOf, type Verdict } from './verdict.js';

const MAX_DST_LENGTH = 4096;
const MAX_SHOWN = 100;

interface WithAccount {
  /** The UID belongs to this account. */
  readonly account: AccountAnswer | null;
}

export type LiveExplanation = Explanation & Verdict & WithAccount;

/** The verdict is the worst over all the user's units. */
export interface UserReport extends Verdict, WithAccount {
  readonly uid: string;
  /** These rules name the user, and rules for everyone are left out. */
  readonly rules: readonly RuleLine[];
  /** This is true when the user has more units or rules than are shown. */
  readonly more: boolean;
}

export interface UnitReport {
  readonly total: CounterDetail;
  /** These rules apply to everyone, and have this unit's pattern. */
  readonly rules: readonly RuleLine[];
}

export const explainRoute = getRoute(
  '/api/explain',
  { uid: v.optional(field.uid, ANONYMOUS), dst: field.text(MAX_DST_LENGTH) },
  async ({ uid, dst }, context, { caller }): Promise<LiveExplanation> => {
    const { ledger } = context.server;
    const explanation = explain(ledger.rules, uid, dst);
    const denials = denialsOf(ledger.rules, uid, resolveDst(dst));
    const units = explanation.units.map(({ unit }) => unit);
    const account = accountOf(uid, context, caller);
    const kind = { units, zone: explanation.zone, isFree: explanation.weight === 0 };
    return {
      ...explanation,
      zone: (explanation.decision === 'allow' && account?.effective.zone) || explanation.zone,
      account,
      ...(await verdictOf(context, uid, [kind], denials)),
    };
  },
);

export const userRoute = getRoute(
  '/api/user',
  { uid: field.uid },
  async ({ uid }, context, { caller }): Promise<UserReport> => {
    const { ledger } = context.server;
    await tryRollUp(context);
    const monthNumber = currentMonth(ledger);
    const listing = { uid, monthNumber, from: FIRST_COUNTER, count: MAX_SHOWN };
    const { rows, next } = await context.queries.run('listCounters', listing);
    const used = (await listUsage(ledger, rows)).map(({ unit }) => unit);
    const own = ledger.rules.rulesOfUser(uid);
    const rules = own.slice(0, MAX_SHOWN);
    const ruled = rules.filter((rule) => !isDenial(rule)).map(({ dst }) => dst);
    const units = [...new Set([...used, ...ruled])].sort();
    if (units.length === 0) units.push(ANY);
    // A pattern, read as a DST, stands for the sites that it matches.
    const patterns = [...units, ...rules.map(({ dst }) => dst)];
    const denials = distinctRules(patterns.flatMap((dst) => denialsOf(ledger.rules, uid, dst)));
    const requestKinds = units
      .slice(0, MAX_SHOWN)
      .map((unit) => ({ units: [unit], zone: ledger.rules.decide(uid, unit).zone }));
    return {
      uid,
      account: accountOf(uid, context, caller),
      ...(await verdictOf(context, uid, requestKinds, denials)),
      rules: rules.map((rule) => rule.toJSON()),
      more: next !== undefined || Math.max(own.length, units.length) > MAX_SHOWN,
    };
  },
);

/** A unit that was never used has a total too, so this route never answers 404. */
export const unitRoute = getRoute(
  '/api/unit',
  { unit: field.unit },
  async ({ unit }, context): Promise<UnitReport> => {
    const rules = context.server.ledger.rules.siteRulesOf(unit).slice(0, MAX_SHOWN);
    const total = await readDetail(context, { unit, uid: TOTAL });
    return { total, rules: rules.map((rule) => rule.toJSON()) };
  },
);

function accountOf(uid: string, context: AdminContext, caller: Caller): AccountAnswer | null {
  const account = context.server.ledger.accounts.resolve(uid);
  return account ? showAccount(context, account, caller) : null;
}

function denialsOf(rules: RuleSet, uid: string, dst: string): Rule[] {
  return rules.decide(uid, dst).allowed ? [] : rules.rulesFor(uid, dst).filter(isDenial);
}

function isDenial(rule: Rule): boolean {
  return rule.body.type === 'DENY';
}
