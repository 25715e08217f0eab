import { isDeepStrictEqual } from 'node:util';
import { secretBytes } from '../../../shared/accounts/passwords.js';
import { accountIdFor, termIdFor, termValue } from '../../../shared/accounts/records.js';
import type { Account, AccountValues, RecordChange } from '../../../shared/accounts/records.js';
import { HttpError } from '../../../shared/net/http.js';
import { shown } from '../../../shared/text/words.js';
import { MEMBERS_LISTED } from '../../storage/record-tables.js';
import { parseAccountName, readName, type AccountInput } from './fields.js';
import { findAccount, requirePlan, type Lookups } from './lookups.js';
import { settingValues } from './settings.js';
import { changedTerm, firstTerm, ownLength } from './terms.js';

const LINK_BYTES = 18;
/** An account remembers this many of its earlier names and UIDs, so that erasing covers them. */
const MAX_FORMER_UIDS = 64;
const ONE_LEVEL = 'pools are one level deep';

type Values = Partial<AccountValues>;

/** The caller hashes a password, as that is slow. `input.password` is read only where it is null. */
export interface Extras {
  readonly passwordHash?: string;
  /** A new account has used this much in another tool. */
  readonly usedBytes?: number;
  readonly newLink?: boolean;
  /** Nothing is written if the account has all these values already. */
  readonly onlyIfChanged?: boolean;
}

/**
 * A batch turns input into changes of records, and checks each against the ledger and the batch's
 * earlier changes. It stores nothing. A call that throws an HttpError leaves the batch as it was.
 */
export class AccountBatch {
  readonly changes: RecordChange[] = [];

  /** The batch gives these claims to these accounts, or with null takes them from their owner. */
  private readonly owners = new Map<string, { id: string; name: string } | null>();
  /** The batch puts these accounts in these pools, or with null in none. */
  private readonly pools = new Map<string, string | null>();
  private readonly joinedPools = new Set<string>();
  private readonly termId: string;

  constructor(
    private readonly lookups: Lookups,
    private readonly requestId: string,
  ) {
    this.termId = termIdFor(requestId);
  }

  /** This returns the new account's id. */
  add(given: string, input: AccountInput, extras: Extras = {}): string {
    const { accounts, nowMs } = this.lookups;
    const name = readName(given, parseAccountName);
    const id = accountIdFor(this.requestId, name);
    this.checkFree('name', name);
    if (accounts.record('account', id)) {
      const cause = `the id ${shown(this.requestId)} has made an account of this name before`;
      throw new HttpError(409, `name: ${cause}; this request needs an id of its own`);
    }
    const values = this.valuesOf(id, name, input, extras);
    const plan = values.plan ? accounts.plan(values.plan) : undefined;
    const start = { id: this.termId, carriedBytes: extras.usedBytes ?? 0 };
    const term = termValue(firstTerm(start, input, plan, this.lookups));
    const set = Object.entries(values).filter(([, value]) => value !== null);
    this.push(id, name, {
      ...Object.fromEntries(set),
      ...term,
      name,
      createdMs: nowMs,
      link: newLink(),
    });
    return id;
  }

  /** This returns whether anything changes. */
  set(account: Account, input: AccountInput, extras: Extras = {}): boolean {
    const values = {
      ...this.valuesOf(account.id, account.name, input, extras, account),
      ...this.termOf(account, input),
      ...(extras.newLink && { link: newLink() }),
    };
    const had: Values = { uids: [], note: '', suspended: false, ...account };
    const changed = Object.entries(values).some(
      ([name, value]) => !isDeepStrictEqual(value, had[name as keyof Values] ?? null),
    );
    if (changed || !extras.onlyIfChanged) this.push(account.id, account.name, values, account);
    return changed;
  }

  rename(account: Account, given: string): void {
    const name = readName(given, parseAccountName);
    if (name === account.name) throw new HttpError(400, 'name: the account has that name already');
    this.checkFree('name', name, account.id);
    const values = { name, formerUids: formerUidsOf(account, [account.name]) };
    const uids = account.uids?.includes(name) && account.uids.filter((uid) => uid !== name);
    this.push(account.id, name, { ...values, ...(uids && { uids }) }, account);
  }

  private valuesOf(
    id: string,
    name: string,
    input: AccountInput,
    extras: Extras,
    before?: Account,
  ): Values {
    const uids = input.uids === null ? [] : input.uids?.filter((uid) => uid !== name);
    for (const uid of uids ?? []) if (!before?.uids?.includes(uid)) this.checkFree('uids', uid, id);
    if (input.plan && input.plan !== before?.plan)
      requirePlan(this.lookups.accounts, input.plan, 400);
    const givenUp = (uids && before?.uids?.filter((uid) => !uids.includes(uid))) ?? [];
    const values = {
      ...settingValues(input, this.lookups.zones, before),
      uids,
      formerUids: givenUp.length > 0 ? formerUidsOf(before!, givenUp) : undefined,
      plan: input.plan,
      pool: input.pool && this.poolFor(id, name, input.pool),
      lengthMs: ownLength(input, before),
      password: extras.passwordHash ?? (input.password === null ? null : undefined),
      suspended: input.suspended === null ? false : input.suspended,
    };
    return Object.fromEntries(
      Object.entries(values).filter(([, value]) => value !== undefined),
    ) as Values;
  }

  private termOf(account: Account, input: AccountInput): Values {
    const { accounts, stored } = this.lookups;
    const last = account.terms.at(-1)!;
    const planName = input.plan === undefined ? account.plan : input.plan;
    const plan = planName ? accounts.plan(planName) : undefined;
    const isUsed = (): boolean => (stored.lastSeenMs(account.id) ?? 0) >= last.fromMs;
    const keepsStart = input.starts_on_use === undefined || isUsed();
    const startsOnUse = keepsStart
      ? undefined
      : (input.starts_on_use ?? plan?.startsOnUse ?? false);
    const expiry = input.expires_at === null ? 'never' : input.expires_at;
    if (expiry === undefined && startsOnUse === undefined) return {};
    return termValue(changedTerm(account, expiry, startsOnUse, this.lookups));
  }

  private ownerOf(claim: string): { id: string; name: string } | undefined {
    const owner = this.owners.get(claim);
    return owner === undefined ? this.lookups.accounts.ownerOf(claim) : (owner ?? undefined);
  }

  private checkFree(field: string, claim: string, id?: string): void {
    const owner = this.ownerOf(claim);
    if (!owner || owner.id === id) return;
    const cause =
      owner.name === claim
        ? `there is an account ${shown(claim)} already`
        : `${shown(claim)} is a UID of the account ${shown(owner.name)}`;
    throw new HttpError(409, `${field}: ${cause}`);
  }

  /** Pools are one level deep, which also rules out every loop. */
  private poolFor(id: string, name: string, poolName: string): string {
    const { accounts, stored } = this.lookups;
    if (poolName === name) throw new HttpError(400, 'pool: an account cannot be its own pool');
    const inLedger = findAccount(accounts, poolName);
    const inBatch = this.owners.get(poolName);
    const pool = inLedger ?? (inBatch?.name === poolName ? inBatch : undefined);
    if (!pool) throw new HttpError(400, `pool: there is no account ${shown(poolName)}`);
    if (pool.id === id) throw new HttpError(400, 'pool: an account cannot be its own pool');
    if (this.pools.has(pool.id) ? this.pools.get(pool.id) : inLedger?.pool)
      throw nestedPool(poolName);
    const members = stored.poolMembers(id);
    const someStay =
      members.length >= MEMBERS_LISTED || members.some((one) => !this.pools.has(one.id));
    if (someStay || this.joinedPools.has(id)) {
      throw new HttpError(
        409,
        `pool: ${shown(name)} is the pool of other accounts, and ${ONE_LEVEL}`,
      );
    }
    return pool.id;
  }

  private push(id: string, name: string, values: Values, before?: Account): void {
    if (Object.keys(values).length === 0) return;
    const owner = { id, name };
    if (values.name && before) this.owners.set(before.name, null);
    if (values.uids) for (const uid of before?.uids ?? []) this.owners.set(uid, null);
    for (const claim of [name, ...(values.uids ?? [])]) this.owners.set(claim, owner);
    if (values.pool !== undefined) this.pools.set(id, values.pool);
    if (values.pool) this.joinedPools.add(values.pool);
    this.changes.push({ kind: 'account', key: id, values });
  }
}

export function nestedPool(name: string): HttpError {
  return new HttpError(409, `pool: ${shown(name)} is itself in a pool, and ${ONE_LEVEL}`);
}

function formerUidsOf({ formerUids = [] }: Account, givenUp: readonly string[]): string[] {
  return [...new Set([...givenUp, ...formerUids])].slice(0, MAX_FORMER_UIDS);
}

function newLink(): string {
  return secretBytes(LINK_BYTES).toString('base64url');
}
