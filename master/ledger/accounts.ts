import { accountTerms, CLOSED_TERMS } from '../../rules/account-terms.js';
import type { Terms } from '../../rules/decision.js';
import { prefixLengthOf, rangeAround } from '../../shared/accounts/claims.js';
import { accountIdOf, counterId, PREPAID } from '../../shared/accounts/counters.js';
import { mergeRecords } from '../../shared/accounts/merge.js';
import { accountOf, claimsOf, viewOf } from '../../shared/accounts/records.js';
import type { Account, Carried, DatedTerm, Plan, Token } from '../../shared/accounts/records.js';
import { quarterAt, within, type Span } from '../../shared/calendar.js';
import { getOrAdd } from '../../shared/collections.js';
import { Failure } from '../../shared/failure.js';
import type { AccountView } from '../../shared/wire/accounts.js';
import type { LedgerRecord, RecordKind } from '../../shared/wire/records.js';
import type { Reads } from '../storage/store.js';

/** When the limits of this many counters are in memory, the half that was read first is dropped. */
export const MAX_CACHED_LIMITS = 200_000;

/** This is what the ledger needs to know about the two counters of one term. */
export interface TermLimits {
  readonly renewing: Terms;
  readonly prepaid: Terms;
  readonly carriedBytes: number;
  readonly carried: Carried;
  readonly awaitsFirstUse: boolean;
}

const NONE_CARRIED: Carried = { atMs: 0, monthBytes: 0, monthExtra: 0, totalExtra: 0 };

const UNKNOWN_TERM: TermLimits = {
  renewing: CLOSED_TERMS,
  prepaid: CLOSED_TERMS,
  carriedBytes: 0,
  carried: NONE_CARRIED,
  awaitsFirstUse: false,
};

/** This is how much of a counter's month was used and topped up before the account came from another tool. */
export function carriedInto(
  unit: string,
  month: Span,
  { carriedBytes, carried }: TermLimits,
): { bytes: number; extra: number } {
  if (unit === PREPAID) return { bytes: carriedBytes, extra: carried.totalExtra };
  const { monthBytes, monthExtra } = within(month, quarterAt(carried.atMs))
    ? carried
    : NONE_CARRIED;
  return { bytes: monthBytes, extra: monthExtra };
}

/** This lists what some records have changed. */
export interface AccountChanges {
  readonly ids: string[];
  readonly plans: string[];
  /** These UIDs and address ranges may have another owner now. */
  readonly claims: string[];
  /** The accounts have counters with these ids. */
  readonly counters: string[];
  erased: boolean;
  /** Any record may have changed, and the lists say nothing. */
  readonly all?: boolean;
}

export function allChanged(): AccountChanges {
  return { ids: [], plans: [], claims: [], counters: [], erased: false, all: true };
}

/** This reads accounts, plans and tokens. Only changes that are not on disk yet are held in memory. */
export class Accounts {
  /** It stays true until a restart when the last account is removed. */
  inUse = false;

  private readonly unstored = new Map<string, LedgerRecord>();
  private readonly unstoredClaims = new Map<string, string[]>();
  private readonly limits = new Map<string, TermLimits>();
  private readonly cachedPlans = new Map<string, Plan | undefined>();
  private cachedTokens: Token[] | undefined;
  /** The longest prefix comes first. */
  private prefixLengths: number[] = [];
  private mustReread = false;

  constructor(private readonly stored: Reads) {
    this.forget(allChanged());
  }

  /** This drops what is in memory of records that another master has changed in the tables. */
  forget({ all, plans, counters }: AccountChanges): void {
    this.cachedTokens = undefined;
    for (const counter of counters) this.limits.delete(counter);
    if (all || plans.length > 0) {
      this.cachedPlans.clear();
      this.limits.clear();
    }
    this.mustReread = true;
    try {
      this.reread();
    } catch (error) {
      if (!(error instanceof Failure)) throw error;
      // It is safe to take accounts to be in use, and the next lookup reads again.
      this.inUse = true;
    }
  }

  private reread(): void {
    this.inUse ||= this.stored.hasAccounts();
    const lengths = new Set([...this.prefixLengths, ...this.stored.prefixLengths()]);
    this.prefixLengths = [...lengths].sort((a, b) => b - a);
    this.mustReread = false;
  }

  record(kind: RecordKind, key: string): LedgerRecord | undefined {
    return this.unstored.get(`${kind} ${key}`) ?? this.stored.record(kind, key);
  }

  byId(id: string): Account | undefined {
    const account = this.evenIfRemoved(id);
    return account?.removed ? undefined : account;
  }

  /** An erased account is not found. */
  evenIfRemoved(id: string): Account | undefined {
    const record = this.record('account', id);
    return record && accountOf(record);
  }

  /** Where two sides of a split made accounts of one name, the newer is found as `NAME~ID`. */
  byName(name: string): Account | undefined {
    const named = this.claimantsOf(name).find((account) => account.name === name);
    const [, before, id] = /^(.*)~([\da-f]+)$/s.exec(name) ?? [];
    const account = named || id === undefined ? named : this.byId(id);
    return named ?? (account?.name === before ? account : undefined);
  }

  /** Where two sides of a split gave a claim to different accounts, the older account has it. */
  ownerOf(claim: string): Account | undefined {
    return this.claimantsOf(claim)[0];
  }

  /** An address belongs to the account with the narrowest range around it. */
  resolve(uid: string): Account | undefined {
    if (this.mustReread) this.reread();
    let owner = this.ownerOf(uid);
    for (const bits of this.prefixLengths) {
      const range = owner ? undefined : rangeAround(uid, bits);
      if (range) owner = this.ownerOf(range);
    }
    return owner;
  }

  plan(name: string): Plan | undefined {
    const plan = this.planEvenIfRemoved(name);
    return plan?.removed ? undefined : plan;
  }

  plans(): Plan[] {
    return this.live<Plan>('plan');
  }

  tokens(): Token[] {
    return (this.cachedTokens ??= this.live<Token>('token'));
  }

  /** A plan that one side of a split removed still holds for accounts that the other side gave it. */
  view(account: Account): AccountView {
    return viewOf(account, account.plan ? this.planEvenIfRemoved(account.plan) : undefined);
  }

  limitsOf(counter: string): TermLimits {
    const cached = this.limits.get(counter);
    if (cached) return cached;
    if (this.limits.size >= MAX_CACHED_LIMITS) this.dropOlderLimits();
    const account = this.evenIfRemoved(accountIdOf(counter));
    const term = account?.terms.find(({ id }) => counterId(account.id, id) === counter);
    if (!account || !term) return UNKNOWN_TERM;
    const limits = this.limitsIn(account, term);
    this.limits.set(counter, limits);
    return limits;
  }

  limitsIn(account: Account, term: DatedTerm): TermLimits {
    const { renewing, prepaid } = accountTerms(this.view(account), term);
    const { carriedBytes, fromMs, startMs } = term;
    const carried =
      term.carried ??
      (carriedBytes ? { ...NONE_CARRIED, atMs: fromMs, monthBytes: carriedBytes } : NONE_CARRIED);
    return { renewing, prepaid, carriedBytes, carried, awaitsFirstUse: startMs === null };
  }

  /** The records count from now on. The caller stores them, and then calls `stored`. */
  apply(records: readonly LedgerRecord[]): { changes: AccountChanges; stored: () => void } {
    const changes: AccountChanges = { ids: [], plans: [], claims: [], counters: [], erased: false };
    const merged = records.map((change) => {
      const { kind, key } = change;
      const before = this.record(kind, key);
      const record = mergeRecords(before, change);
      this.unstored.set(`${kind} ${key}`, record);
      if (kind === 'account') this.accountChanged(before, record, changes);
      else if (kind === 'token') this.cachedTokens = undefined;
      else if (kind === 'plan') {
        changes.plans.push(key);
        this.cachedPlans.delete(key);
        this.limits.clear();
      }
      return record;
    });
    const stored = (): void => {
      for (const record of merged) {
        const name = `${record.kind} ${record.key}`;
        if (this.unstored.get(name) === record) this.unstored.delete(name);
      }
      for (const claim of changes.claims) {
        const ids = this.unstoredClaims.get(claim);
        if (!ids?.some((id) => this.unstored.has(`account ${id}`)))
          this.unstoredClaims.delete(claim);
      }
    };
    return { changes, stored };
  }

  private accountChanged(
    before: LedgerRecord | undefined,
    record: LedgerRecord,
    changes: AccountChanges,
  ): void {
    const id = record.key;
    const [old, account] = [before && accountOf(before), accountOf(record)];
    const [had, has] = [claimsOf(old), claimsOf(account)];
    this.inUse ||= has.length > 0;
    changes.ids.push(id);
    changes.erased ||= record.values.erasedAtMs !== before?.values.erasedAtMs;
    changes.claims.push(...had.filter((claim) => !has.includes(claim)));
    for (const claim of has.filter((one) => !had.includes(one))) {
      changes.claims.push(claim);
      getOrAdd(this.unstoredClaims, claim, () => []).push(id);
      const bits = prefixLengthOf(claim);
      if (bits === undefined || this.prefixLengths.includes(bits)) continue;
      this.prefixLengths = [...this.prefixLengths, bits].sort((a, b) => b - a);
    }
    for (const term of (account ?? old)?.terms ?? []) {
      changes.counters.push(counterId(id, term.id));
      this.limits.delete(counterId(id, term.id));
    }
  }

  private claimantsOf(claim: string): Account[] {
    const ids = new Set([
      ...this.stored.claimants(claim),
      ...(this.unstoredClaims.get(claim) ?? []),
    ]);
    return Array.from(ids, (id) => this.byId(id))
      .filter((account): account is Account => claimsOf(account).includes(claim))
      .sort((a, b) => a.createdMs - b.createdMs || (a.id < b.id ? -1 : 1));
  }

  private planEvenIfRemoved(name: string): Plan | undefined {
    const cached = this.cachedPlans.get(name);
    const record = cached ? undefined : this.record('plan', name);
    if (record) this.cachedPlans.set(name, { ...record.values, name });
    return this.cachedPlans.get(name);
  }

  private live<Item extends Plan | Token>(kind: 'plan' | 'token'): Item[] {
    const names = new Set(this.stored.recordKeys(kind));
    for (const record of this.unstored.values()) if (record.kind === kind) names.add(record.key);
    return [...names]
      .sort()
      .map((name) => ({ ...this.record(kind, name)!.values, name }) as Item)
      .filter((item) => !item.removed);
  }

  private dropOlderLimits(): void {
    for (const counter of this.limits.keys()) {
      if (this.limits.size <= MAX_CACHED_LIMITS / 2) return;
      this.limits.delete(counter);
    }
  }
}
