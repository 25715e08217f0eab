import type { Account, Plan } from '../../../shared/accounts/records.js';
import { HttpError } from '../../../shared/net/http.js';
import { nearest, shown } from '../../../shared/text/words.js';
import { canonicalUid } from '../../../shared/uid.js';
import type { Accounts } from '../../ledger/accounts.js';
import type { Reads } from '../../storage/store.js';
import type { AdminContext } from '../http/route.js';

/** Changes are checked against this alone, so that another thread can check them too. */
export interface Lookups {
  readonly accounts: Pick<Accounts, 'record' | 'byName' | 'ownerOf' | 'plan' | 'plans'>;
  readonly stored: Pick<Reads, 'poolMembers' | 'lastSeenMs'>;
  /** The master or a linked agent defines these zones. */
  readonly zones: readonly number[];
  readonly timezone: string;
  readonly nowMs: number;
}

export function lookupsOf({ server }: AdminContext): Lookups {
  const { ledger, policy, agents } = server;
  const ofAgents = [...agents.sessions.values()].flatMap(({ status }) => status?.zones ?? []);
  return {
    accounts: ledger.accounts,
    stored: ledger.stored,
    zones: [...policy.zones.map(({ number }) => number), ...ofAgents],
    timezone: ledger.calendar.timezone,
    nowMs: Math.floor(ledger.nowMs()),
  };
}

export function findAccount(accounts: Lookups['accounts'], name: string): Account | undefined {
  return accounts.byName(canonicalUid(name) ?? name);
}

export function requireAccount(accounts: Lookups['accounts'], name: string): Account {
  const account = findAccount(accounts, name);
  if (account) return account;
  const owner = accounts.ownerOf(canonicalUid(name) ?? name);
  const hint = owner ? `; that is a UID of the account ${shown(owner.name)}` : '';
  throw new HttpError(404, `there is no account ${shown(name)}${hint}`);
}

/** A plan that a field names is a bad value, and one in the path is not found. */
export function requirePlan(accounts: Lookups['accounts'], name: string, status: 400 | 404): Plan {
  const plan = accounts.plan(name);
  if (plan) return plan;
  const near = nearest(
    name,
    accounts.plans().map((one) => one.name),
  );
  const hint = near ? `did you mean ${shown(near)}?` : 'weir plan list shows the plans';
  throw new HttpError(
    status,
    `${status === 400 ? 'plan: ' : ''}there is no plan ${shown(name)}; ${hint}`,
  );
}
