import type { Plan } from '../../../shared/accounts/records.js';
import { HttpError } from '../../../shared/net/http.js';
import { counted, shown } from '../../../shared/text/words.js';
import {
  AUDITED_WITH_REASON,
  changeOnce,
  removalRoute,
  type ChangeResult,
} from '../changes/commit.js';
import { pageOf, type Page } from '../http/paging.js';
import { changeRoute, getRoute, type AdminContext, type Route } from '../http/route.js';
import { describeInput } from './detail.js';
import { parseLabel, PLAN_FIELDS, readName } from './fields.js';
import { formatLength } from './lengths.js';
import { lookupsOf, requirePlan } from './lookups.js';
import { settingValues, showSettings, warnOfLimits, type Settings } from './settings.js';

export const MAX_PLANS = 1000;

const PATH = '/api/plans/{name}';
const CLEARED = Object.fromEntries(Object.keys(PLAN_FIELDS).map((name) => [name, null]));

export interface PlanAnswer extends Settings {
  readonly name: string;
  readonly length: string | null;
  readonly starts_on_use: boolean;
  readonly note: string;
  /** This many accounts have the plan. */
  readonly accounts: number;
}

export interface PlanResult extends ChangeResult {
  readonly plan: PlanAnswer;
  readonly warnings: readonly string[];
}

async function showPlans(plans: readonly Plan[], { queries }: AdminContext): Promise<PlanAnswer[]> {
  const counts = await queries.run(
    'countAccountsOfPlans',
    plans.map(({ name }) => name),
  );
  return plans.map((plan, place) => ({
    name: plan.name,
    ...showSettings(plan),
    length: plan.lengthMs ? formatLength(plan.lengthMs) : null,
    starts_on_use: plan.startsOnUse ?? false,
    note: plan.note ?? '',
    accounts: counts[place]!,
  }));
}

async function showPlan(name: string, context: AdminContext): Promise<PlanAnswer> {
  const [plan] = await showPlans([requirePlan(context.server.ledger.accounts, name, 404)], context);
  return plan!;
}

async function countAccounts(plan: string, { queries }: AdminContext): Promise<number> {
  return (await queries.run('countAccountsOfPlans', [plan]))[0]!;
}

/** PUT clears the fields that it does not give, and PATCH keeps them. */
function setRoute(method: 'PUT' | 'PATCH'): Route {
  return changeRoute(
    PATH,
    { ...PLAN_FIELDS, expires_at: PLAN_FIELDS.length, ...AUDITED_WITH_REASON },
    async ({ id, actor, reason, expires_at, ...given }, context, call): Promise<PlanResult> => {
      if (expires_at !== undefined) {
        if (given.length !== undefined)
          throw new HttpError(400, 'length: give it or expires_at, but not both');
        given.length = expires_at;
      }
      const name = readName(call.name, parseLabel);
      const request = { action: 'plan.set', id, actor, note: reason, input: [method, given] };
      const { entry, repeated } = await changeOnce(context, call, request, async () => {
        const { accounts, zones } = lookupsOf(context);
        const before = accounts.plan(name);
        if (!before && accounts.plans().length >= MAX_PLANS) {
          throw new HttpError(409, `there are ${MAX_PLANS} plans already; remove one first`);
        }
        // A plan that one side of a split removed may still hold for accounts of the other side.
        const keeps = method === 'PATCH' && (before ?? (await countAccounts(name, context)) > 0);
        const defined = Object.entries(given).filter(([, value]) => value !== undefined);
        const input = keeps
          ? given
          : ({ ...CLEARED, ...Object.fromEntries(defined) } as typeof given);
        const values = {
          ...settingValues(input, zones, before),
          lengthMs: input.length,
          removed: false,
        };
        return {
          subject: name,
          detail: describeInput(given),
          changes: [{ kind: 'plan', key: name, values }],
        };
      });
      return {
        plan: await showPlan(name, context),
        entry,
        repeated,
        warnings: warnOfLimits(given),
      };
    },
    { method },
  );
}

const removeRoute = removalRoute(PATH, 'plan', async (name, context) => {
  const { accounts } = await showPlan(name, context);
  if (accounts === 0) return;
  const cause = `the plan ${shown(name)} is in use by ${counted(accounts, 'account')}`;
  throw new HttpError(409, `${cause}; give them another plan first`);
});

export const PLAN_ROUTES = [
  getRoute('/api/plans', {}, async (_, context): Promise<Page<PlanAnswer>> =>
    pageOf(await showPlans(context.server.ledger.accounts.plans(), context)),
  ),
  getRoute(PATH, {}, (_, context, { name }) => showPlan(name, context)),
  setRoute('PUT'),
  setRoute('PATCH'),
  removeRoute,
];
