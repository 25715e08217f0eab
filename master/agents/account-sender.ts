import type { Logger } from 'pino';
import { termAt } from '../../shared/accounts/counters.js';
import { claimsOf, type Account } from '../../shared/accounts/records.js';
import { ACCOUNTS_FEATURE, PASSWORDS_WITHHELD } from '../../shared/wire/accounts.js';
import type {
  AccountMode,
  AccountsChanged,
  AccountView,
  Membership,
} from '../../shared/wire/accounts.js';
import { coalesced, type Clock } from '../../shared/clock.js';
import type { ToAgent } from '../../shared/wire/agent.js';
import { MAX_ROWS } from '../../shared/wire/fields.js';
import { Accounts, type AccountChanges } from '../ledger/accounts.js';
import type { Ledger } from '../ledger/ledger.js';
import type { Policy } from '../policy/policy.js';
import type { Session } from './session.js';

type Names = Pick<AccountsChanged, 'all' | 'ids' | 'plans' | 'claims'>;

/** An agent is told of this many terms that have been bought in advance. */
const TERMS_AHEAD = 12;

const noNames = (): Names => ({ all: false, ids: [], plans: [], claims: [] });

/** The sender answers agents' questions about UIDs, and tells all agents which accounts change. */
export class AccountSender {
  private changed = noNames();
  private readonly accounts: Accounts;
  private readonly warned = new WeakSet<Session>();
  private readonly announceSoon: () => void;

  constructor(
    private readonly parts: {
      ledger: Ledger;
      clock: Clock;
      log: Logger;
      policy: () => Policy;
      sharesLedger?: boolean;
    },
    private readonly sessions: ReadonlyMap<string, Session>,
    private readonly post: (session: Session, message: ToAgent) => void,
  ) {
    this.announceSoon = coalesced(parts.clock, () => this.announce());
    const { ledger, sharesLedger } = parts;
    // Other masters know only what is stored, and would refuse an agent that asked under a newer term.
    this.accounts = sharesLedger ? new Accounts(ledger.stored) : ledger.accounts;
    ledger.on(sharesLedger ? 'accountsStored' : 'accounts', (changes) => {
      if (sharesLedger) this.accounts.forget(changes);
      this.note(changes);
    });
  }

  get mode(): AccountMode {
    const required = this.parts.policy().accountsRequired ?? false;
    return { inUse: required || this.accounts.inUse, required };
  }

  answer(session: Session, uids: readonly string[]): void {
    this.parts.ledger.stored.counters.together(() => {
      let items = uids.map((uid) => this.membershipOf(uid));
      if (session.channel.exposed) items = items.map((one) => this.withoutHash(one, session));
      this.post(session, { type: 'memberships', items });
    });
  }

  /** This also tells agents of a new mode. */
  announce(): void {
    const message = Object.freeze({ type: 'accounts-changed', mode: this.mode, ...this.changed });
    this.changed = noNames();
    for (const session of this.sessions.values()) {
      if (session.hello?.features?.includes(ACCOUNTS_FEATURE)) this.post(session, message);
    }
  }

  /** After an import, each agent asks again about its own UIDs, which is less than the list of all. */
  private note(changes: AccountChanges): void {
    if (changes.all) this.changed = { ...noNames(), all: true };
    else if (changes.ids.length + changes.plans.length === 0) return;
    for (const list of ['ids', 'plans', 'claims'] as const) {
      if (this.changed.all) break;
      const names = this.changed[list].concat(changes[list]);
      this.changed =
        names.length > MAX_ROWS ? { ...noNames(), all: true } : { ...this.changed, [list]: names };
    }
    this.announceSoon();
  }

  private membershipOf(uid: string): Membership {
    const { accounts } = this;
    const account = accounts.resolve(uid);
    if (!account) return { uid };
    const pool = account.pool && account.pool !== account.id && accounts.byId(account.pool);
    return {
      uid,
      account: this.viewOf(account),
      pool: pool ? this.viewOf(pool) : undefined,
      password: (claimsOf(account).includes(uid) && account.password) || undefined,
    };
  }

  private withoutHash({ password, ...rest }: Membership, session: Session): Membership {
    if (!password) return rest;
    if (!this.warned.has(session)) this.parts.log.warn({ agent: session.name }, PASSWORDS_WITHHELD);
    this.warned.add(session);
    return { ...rest, withheld: true };
  }

  /** The term before the present one is for log lines that are read late. */
  private viewOf(account: Account): AccountView {
    const view = this.accounts.view(account);
    const present = view.terms.indexOf(termAt(view.terms, this.parts.clock.wallMs()));
    return {
      ...view,
      terms: view.terms.slice(Math.max(0, present - 1), present + TERMS_AHEAD + 1),
    };
  }
}
