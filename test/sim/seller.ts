import { counterId, termAt } from '../../shared/accounts/counters.js';
import { termValue, type Account, type RecordChange } from '../../shared/accounts/records.js';
import type { MadeChange } from './checks/account-ledgers.js';
import { counterFor, LIMIT_NAMES, type LimitName } from './checks/account-limits.js';
import type { Limits } from './checks/limits.js';
import type { Fleet, ServerLife } from './fleet.js';
import type { Operator } from './operator.js';
import { USERS } from './rules.js';

export const SALES = [
  'account renewal',
  'account renewal in advance',
  'account renewal that starts on use',
  'account expiry',
  'account suspension',
  'account top-up',
  'account limit',
  'plan limit',
  'account removal',
  'UID moved',
] as const;
type Sale = (typeof SALES)[number];

const PLAN = 'plan';
/** The pool has no UID in use, and is never removed. */
const POOL = 'pool';
/** This user has no account of their own, and is moved between those of the others. */
const GUEST = USERS[1]!;
const OWNERS = USERS.filter((uid) => uid !== GUEST);

/** Makes accounts, and changes them amid the faults. */
export class Seller {
  readonly changes: MadeChange[] = [];
  /** The limits of each account are in the same windows for the whole run. */
  private readonly accounts = new Map<string, { names: LimitName[]; onPlan: boolean }>();
  private readonly planLimits: number[] = [];
  private ids = 0;
  private closed = false;

  constructor(
    private readonly fleet: Fleet,
    private readonly limits: Limits,
    private readonly operator: Operator,
  ) {}

  /** The first accounts are made while traffic already flows. */
  open(heal: () => void): void {
    const { world } = this.fleet;
    heal();
    const master = this.operator.master!;
    const changes = [
      this.planLimit(),
      ...[POOL, ...OWNERS].map((name) => this.newAccount(master, name)),
    ];
    this.change(master, changes);
    world.settle(1000, () => (this.changes[0]!.confirmed ? undefined : 'there are no accounts'));
  }

  plan(): void {
    const { world, profile } = this.fleet;
    for (let left = world.thirdRandom.pick([0, 3, 6, 12]); left > 0; left--) {
      const sale = world.thirdRandom.pick(SALES);
      this.later(world.thirdRandom.between(0, profile.durationMs), (master) =>
        this.make(master, sale),
      );
    }
  }

  /** Nothing changes from here on, so that users can take all that is left. */
  close(): void {
    this.closed = true;
  }

  private later(delayMs: number, act: (master: ServerLife) => void): void {
    this.fleet.world.after(delayMs, () => {
      const master = this.closed ? undefined : this.operator.master;
      if (master) act(master);
    });
  }

  private make(master: ServerLife, sale: Sale): void {
    const { world } = this.fleet;
    const random = world.thirdRandom;
    const { accounts } = master.server.ledger;
    const account = accounts.byName(random.pick([...OWNERS, ...OWNERS, POOL]));
    if (!account || (account.name === POOL && /removal|UID/.test(sale))) return;
    world.count(sale);
    const key = account.id;
    const set = (values: object, through = master): void =>
      this.change(through, [{ kind: 'account', key, values }]);
    const undoLater = (undo: (through: ServerLife) => void): void => {
      if (random.chance(0.85)) this.later(random.between(100, 4000), undo);
    };
    const nowMs = master.process.wallMs();
    const soonMs = Math.round(random.between(0, 2000));
    const name = random.pick(this.accounts.get(key)!.names);
    const ending = termValue({ ...account.terms.at(-1)!, expiresMs: nowMs + soonMs });
    const renew = (through: ServerLife): void =>
      set(this.newTerm(through.process.wallMs()), through);
    switch (sale) {
      case 'account renewal':
        return renew(master);
      case 'account renewal in advance':
        return set({ ...ending, ...this.newTerm(nowMs + soonMs) });
      case 'account renewal that starts on use':
        return set(this.newTerm(nowMs, 1000 + 3 * soonMs));
      case 'account expiry':
        set(ending);
        return undoLater(renew);
      case 'account suspension':
        set({ suspended: true });
        return undoLater((through) => set({ suspended: false }, through));
      case 'account top-up':
        return this.topUp(master, account, name);
      case 'account limit':
        return set({ [name]: this.limit(key, name) });
      case 'plan limit':
        return this.change(master, [this.planLimit()]);
      case 'account removal':
        set({ removed: true });
        // A write from a server that has not heard of the removal must not bring the account back.
        undoLater((through) => set({ suspended: false }, through));
        return undoLater((through) =>
          this.change(through, [this.newAccount(through, account.name)]),
        );
      case 'UID moved': {
        const before = accounts.resolve(GUEST);
        const taken: RecordChange[] = before
          ? [{ kind: 'account', key: before.id, values: { uids: [] } }]
          : [];
        const given: RecordChange[] =
          before?.id === key ? [] : [{ kind: 'account', key, values: { uids: [GUEST] } }];
        return this.change(master, [...taken, ...given]);
      }
    }
  }

  private topUp(master: ServerLife, { id, terms }: Account, name: LimitName): void {
    const { window, ...counter } = counterFor(
      name,
      counterId(id, termAt(terms, master.process.wallMs()).id),
    );
    this.operator.request(master, counter, { window, bytes: this.size(0.3) });
  }

  private change({ node, server }: ServerLife, changes: RecordChange[]): void {
    const made = changes.map((change) => ({ ...change, confirmed: false }));
    this.fleet.world.note(node.host, JSON.stringify(changes));
    this.changes.push(...made);
    this.limits.changed();
    server.change(changes, () => made.forEach((one) => (one.confirmed = true)));
  }

  private newAccount({ process }: ServerLife, name: string): RecordChange {
    const random = this.fleet.world.thirdRandom;
    const key = name === POOL ? POOL : `account${++this.ids}`;
    const onPlan = name !== POOL && random.chance(0.4);
    const always = onPlan ? 'total' : random.pick(['total', ...LIMIT_NAMES] as const);
    const names = LIMIT_NAMES.filter((one) => one === always || random.chance(0.2));
    this.accounts.set(key, { names, onPlan });
    if (onPlan)
      for (const bytes of this.planLimits) this.limits.accounts.noteLimit(key, 'total', bytes);
    const own = names.filter((one) => !onPlan || one !== 'total');
    const values = {
      name,
      createdMs: process.wallMs(),
      uids: name === OWNERS[0] && random.chance(0.7) ? [GUEST] : [],
      plan: onPlan ? PLAN : null,
      pool: name !== POOL && random.chance(0.5) ? POOL : null,
      ...Object.fromEntries(own.map((one) => [one, this.limit(key, one)])),
      ...this.newTerm(process.wallMs()),
    };
    return { kind: 'account', key, values };
  }

  /** With `lengthMs`, the term starts on use. */
  private newTerm(fromMs: number, lengthMs: number | null = null): ReturnType<typeof termValue> {
    const id = `term${++this.ids}`;
    return termValue({
      id,
      fromMs,
      expiresMs: null,
      lengthMs,
      startsOnUse: lengthMs !== null,
      carriedBytes: 0,
    });
  }

  private planLimit(): RecordChange {
    const total = this.size(1);
    this.planLimits.push(total);
    for (const [id, { onPlan }] of this.accounts)
      if (onPlan) this.limits.accounts.noteLimit(id, 'total', total);
    return { kind: 'plan', key: PLAN, values: { total } };
  }

  private limit(id: string, name: LimitName): number {
    const bytes = this.size(id === POOL ? 1.5 : 1);
    this.limits.accounts.noteLimit(id, name, bytes);
    return bytes;
  }

  private size(scale: number): number {
    const { world, profile } = this.fleet;
    return Math.ceil(profile.quotaBytes * scale * world.thirdRandom.between(0.2, 1.2));
  }
}
