import type { Account } from '../../../shared/accounts/records.js';
import type { Membership } from '../../../shared/wire/accounts.js';
import type { AgentLife, Fleet, ServerLife } from '../fleet.js';
import { USERS } from '../rules.js';
import { termsIn, viewsOf, type AccountBooks } from './account-books.js';
import { allInStep, oneMaster } from './convergence.js';

const LOOK_EVERY_MS = 200;
/** With the pause between two looks, this makes a second. */
const NEWS_MS = 800;

/** Whether the account or its pool is suspended or expired at that time. */
export function barOf(answer: Membership, atMs: number): boolean {
  return viewsOf(answer).some(
    (view) => view.suspended || atMs >= (termsIn(view, [atMs, atMs])[0]!.expiresMs ?? Infinity),
  );
}

/** An agent is not told of old terms, so only the last is compared. */
function summaryOf(answer: Membership): string {
  return JSON.stringify(
    viewsOf(answer).map(({ id, suspended, total, month, day, quarter, terms }) => {
      const last = terms.at(-1)!;
      return [id, suspended, total, month, day, quarter, last.id, last.expiresMs];
    }),
  );
}

/**
 * While all links are up, a change to an account is in force at every agent within a second. With
 * or without links, a suspension or an end date that an agent has been told of cuts its transfers.
 */
export class AccountNews {
  /** What a server has had for each user, and since when, with nothing wrong in all that time. */
  private readonly steady = new Map<string, { summary: string; sinceMs: number }>();

  constructor(
    private readonly fleet: Fleet,
    private readonly books: AccountBooks,
  ) {
    if (fleet.profile.weights) fleet.world.every(LOOK_EVERY_MS, () => this.look());
    fleet.on('agentUnlinked', () => this.steady.clear());
  }

  recordFor(uid: string, { server }: ServerLife = this.fleet.liveServers[0]!): Membership {
    const { accounts } = server.ledger;
    const view = (account: Account | undefined) => account && accounts.view(account);
    const account = accounts.resolve(uid);
    return {
      uid,
      account: view(account),
      pool: view(account?.pool ? accounts.byId(account.pool) : undefined),
    };
  }

  /** The user has moved bytes, or has a transfer open. */
  spent(life: AgentLife, uid: string): void {
    this.checkFresh(life, uid);
    const answer = this.books.appliesTo(life, uid) && this.books.answerFor(life, uid);
    if (answer && this.books.timesAt(life).every((atMs) => barOf(answer, atMs))) {
      this.fleet.world.fail(`${life.node.host} has not cut ${uid}, who is suspended or expired`);
    }
  }

  checkFresh(life: AgentLife, uid: string): void {
    const { world } = this.fleet;
    const steady = this.steady.get(uid);
    if (!steady || world.nowMs - steady.sinceMs < NEWS_MS) return;
    const answer = (this.books.appliesTo(life, uid) && this.books.answerFor(life, uid)) || { uid };
    if (summaryOf(answer) === steady.summary) return;
    // The servers' record may have changed since the last look.
    if (!this.isCalm() || this.summariesFor(uid).some((one) => one !== steady.summary)) return;
    world.fail(
      `${life.node.host} has ${summaryOf(answer)} for ${uid}, a second after ${steady.summary}`,
    );
  }

  private summariesFor(uid: string): string[] {
    return this.fleet.liveServers.map((life) => summaryOf(this.recordFor(uid, life)));
  }

  private look(): void {
    const { world, liveAgents } = this.fleet;
    if (!this.isCalm()) this.steady.clear();
    else {
      for (const uid of USERS) {
        const summary = summaryOf(this.recordFor(uid));
        if (this.steady.get(uid)?.summary !== summary)
          this.steady.set(uid, { summary, sinceMs: world.nowMs });
      }
    }
    for (const life of liveAgents.filter(({ process }) => process.running)) {
      for (let one = life.agent.first; one; one = one.next)
        if (one.onCut) this.spent(life, one.uid);
    }
  }

  private isCalm(): boolean {
    const { fleet } = this;
    const { servers, agents, database, network, world } = fleet;
    return (
      network.isWell &&
      (!database || database.away + database.slow + database.losingAnswers === 0) &&
      [...servers, ...agents].every(({ life }) => life?.process.running) &&
      fleet.liveServers.every(
        ({ store }) => store.slow + store.failing === 0 && store.slowUntilMs < world.nowMs,
      ) &&
      !(oneMaster(fleet) ?? allInStep(fleet))
    );
  }
}
