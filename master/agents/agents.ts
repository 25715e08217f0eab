import { EventEmitter } from 'node:events';
import type { Logger } from 'pino';
import { coalesced, type Clock } from '../../shared/clock.js';
import type { Channel, Receiver } from '../../shared/link/channel.js';
import type { Answer, Ask, FromAgent, ToAgent } from '../../shared/wire/agent.js';
import type { Report } from '../../shared/wire/fields.js';
import { Grants, type Audience } from '../grants/grants.js';
import { MAX_HOLDINGS_AN_AGENT, type Holder, type Holders } from '../grants/holders.js';
import type { Ledger } from '../ledger/ledger.js';
import type { Policy } from '../policy/policy.js';
import type { Leadership } from './leadership.js';
import { Courier } from './courier.js';
import { logIgnoredSettings } from './ignored-settings.js';
import { Session } from './session.js';

const TIME_EVERY_MS = 1000;
const HELLO_WAIT_MS = 5000;
/** Well above an agent's own window. It bounds the journal's queue against one that ignores it. */
const MAX_UNACKNOWLEDGED = 256;
/** More wait for later turns, so that one agent's burst delays neither others nor heartbeats. */
const ASKS_A_TURN = 200;
const ASKS_A_SHARE = 50;

export interface AgentsParts {
  readonly ledger: Ledger;
  readonly holders: Holders;
  readonly clock: Clock;
  readonly log: Logger;
  readonly policy: () => Policy;
  readonly leadership: () => Leadership;
}

/** The master's side of all agents' links. It emits `change` when one is accepted or ends. */
export class Agents extends EventEmitter<{ change: [] }> implements Audience {
  readonly grants: Grants;
  /** Accepted agents, by name. */
  readonly sessions = new Map<string, Session>();

  private readonly arriving = new Set<Session>();
  private readonly withMail = new Set<Session>();
  /** Those with postponed asks, in the order of their turns. */
  private readonly waiting = new Set<Session>();
  /** No grant is made until these agents have declared theirs, or their time is up. */
  private readonly expected = new Map<string, number>();
  private timeSentAtMs = 0;
  private asksLeft = ASKS_A_TURN;
  private readonly courier: Courier;
  private readonly sendSoon: () => void;
  private readonly nextTurnSoon: () => void;

  constructor(private readonly parts: AgentsParts) {
    super();
    this.grants = new Grants(parts.ledger, parts.holders, this, parts.clock);
    this.courier = new Courier(parts.clock, (to, message) => this.mail(to).queueMessage(message));
    this.sendSoon = coalesced(parts.clock, () => this.send());
    this.nextTurnSoon = coalesced(parts.clock, () => {
      this.asksLeft = ASKS_A_TURN;
      this.resume();
    });
  }

  get granting(): boolean {
    const { ledger, leadership } = this.parts;
    return this.expected.size === 0 && !ledger.incomplete && leadership().mayGrant;
  }

  open(caller: { name: string; run: string }, channel: Channel<ToAgent>): Receiver<FromAgent> {
    const session = new Session(caller.name, caller.run, channel, this.parts.clock.monotonicMs());
    this.arriving.add(session);
    return {
      message: (message) => this.heard(session, message),
      closed: (reason) => this.ended(session, reason),
    };
  }

  /** Holds grants back until these agents have said what they hold, for at most `waitMs`. */
  expect(names: Iterable<string>, waitMs: number): void {
    const untilMs = this.parts.clock.monotonicMs() + waitMs;
    for (const name of names) {
      if (this.sessions.get(name)?.declaration === 'done') continue;
      this.expected.set(name, Math.max(untilMs, this.expected.get(name) ?? 0));
    }
  }

  pushPolicy(): void {
    for (const session of this.sessions.values()) {
      this.courier.deliver(session, this.parts.policy());
      logIgnoredSettings(session, this.parts.policy(), this.parts.log);
    }
  }

  closeAll(reason: string): void {
    const sessions = [...this.arriving, ...this.sessions.values()];
    // All channels go first, as ending one session can release mail for the others.
    for (const { channel } of sessions) channel.close(reason);
    for (const session of sessions) this.ended(session, reason);
  }

  tell(holder: Holder, answer: Answer): boolean {
    const session = this.sessions.get(holder.name);
    if (session?.declaration !== 'done') return false;
    this.mail(session).queueAnswer(answer);
    return true;
  }

  tellAll(answer: Answer): void {
    for (const session of this.sessions.values()) this.mail(session).queueAnswer(answer);
  }

  tick(): void {
    const { clock, holders } = this.parts;
    const nowMs = clock.monotonicMs();
    for (const session of this.arriving) this.place(session);
    for (const [name, untilMs] of this.expected) if (nowMs >= untilMs) this.expected.delete(name);
    this.resume();
    for (const name of this.sessions.keys()) holders.seen(name);
    if (this.sessions.size > 0) this.grants.tick();
    if (nowMs - this.timeSentAtMs < TIME_EVERY_MS) return;
    this.timeSentAtMs = nowMs;
    const time = { type: 'time', nowMs: clock.wallMs() } as const;
    for (const { channel } of this.sessions.values()) channel.send(time);
  }

  private heard(session: Session, message: FromAgent): void {
    if (message.type === 'hello') {
      if (session.hello) throw new Error('a second hello');
      session.hello = message;
      return this.place(session);
    }
    const { holder } = session;
    if (!holder) throw new Error(`"${message.type}" before the welcome`);
    switch (message.type) {
      case 'report':
        return this.report(session, message);
      case 'declare':
        if (session.declaration === 'done') throw new Error('a second declaration');
        if (session.declaration === 'due') this.parts.holders.beginList(holder);
        session.declaration = 'arriving';
        for (const holding of message.holdings) this.grants.declare(holder, holding);
        return message.last ? this.declared(session, holder) : undefined;
      case 'requests':
        if (session.declaration !== 'done') throw new Error('requests before the declaration');
        return this.parts.ledger.stored.together(() => {
          for (const item of message.items) {
            if (item.type === 'release') this.grants.release(holder, item);
            else this.ask(session, item);
          }
        });
      case 'leave':
        this.expected.delete(session.name);
        this.parts.holders.forget(holder);
        return this.close(session, 'it has stopped');
    }
  }

  private place(session: Session): void {
    const { hello, name, run, channel } = session;
    const { clock, holders, log } = this.parts;
    const waitedMs = clock.monotonicMs() - session.openedAtMs;
    if (!hello) return waitedMs > HELLO_WAIT_MS ? this.close(session, 'no hello') : undefined;
    const placement = this.parts.leadership().place(hello, waitedMs);
    if (placement === 'wait') return;
    if (placement !== 'accept') {
      if (placement.type === 'refuse') return this.close(session, placement.reason);
      channel.send(placement);
      return this.close(session, 'another server is the master');
    }
    const rival = this.sessions.get(name);
    if (rival && rival.run !== run) {
      // It calls again every second.
      if (rival.refusedRun !== run)
        log.warn({ agent: name }, 'refused a second live agent of this name');
      rival.refusedRun = run;
      return this.close(session, 'an agent of this name is linked; change local_server_name');
    }
    const holder = holders.seen(name);
    if (!holder) return this.close(session, 'the master has as many agents as it takes');
    if (rival) this.close(rival, 'it has a newer link');
    session.holder = holder;
    session.digest = hello.digest;
    this.arriving.delete(session);
    this.sessions.set(name, session);
    log.info({ agent: name }, 'agent linked');
    logIgnoredSettings(session, this.parts.policy(), log);
    this.emit('change');
    channel.send({ type: 'welcome', nowMs: clock.wallMs() });
    this.courier.deliver(session, this.parts.policy());
  }

  private report(session: Session, report: Report): void {
    if (++session.unacknowledged > MAX_UNACKNOWLEDGED) {
      throw new Error(`more than ${MAX_UNACKNOWLEDGED} unacknowledged reports`);
    }
    const { run, seq } = report;
    this.parts.ledger.apply(report);
    this.parts.leadership().whenSafe(() => {
      session.unacknowledged--;
      session.channel.send({ type: 'ack', run, seq });
    });
  }

  private declared(session: Session, holder: Holder): void {
    this.parts.holders.endList(holder);
    session.declaration = 'done';
    this.expected.delete(session.name);
    this.grants.relinked(holder);
    this.resume();
  }

  private ask(session: Session, ask: Ask): void {
    if (this.granting && this.asksLeft > 0 && !this.waiting.has(session)) {
      return this.serve(session, ask);
    }
    if (session.postponed.push(ask) > MAX_HOLDINGS_AN_AGENT) throw new Error('too many asks');
    this.waiting.add(session);
  }

  private resume(): void {
    if (!this.granting) return;
    for (const session of this.waiting) {
      if (this.asksLeft <= 0) return;
      this.parts.ledger.stored.together(() => {
        for (const ask of session.postponed.splice(0, ASKS_A_SHARE)) this.serve(session, ask);
      });
      this.waiting.delete(session);
      if (session.postponed.length > 0) this.waiting.add(session);
    }
  }

  private serve(session: Session, ask: Ask): void {
    this.asksLeft--;
    this.nextTurnSoon();
    this.grants.ask(session.holder!, ask);
  }

  private mail(session: Session): Session {
    this.withMail.add(session);
    this.sendSoon();
    return session;
  }

  private send(): void {
    const letters = Array.from(this.withMail, (session) => session.takeOutbox());
    this.withMail.clear();
    this.parts.leadership().whenKnown(() => {
      for (const send of letters) send(this.parts.clock.wallMs());
    });
  }

  private close(session: Session, reason: string): void {
    session.channel.close(reason);
    this.ended(session, reason);
  }

  private ended(session: Session, reason: string): void {
    this.arriving.delete(session);
    this.waiting.delete(session);
    this.courier.forget(session);
    if (this.sessions.get(session.name) !== session) return;
    this.sessions.delete(session.name);
    this.grants.unlinked(session.holder!);
    this.parts.log.info({ agent: session.name, reason }, 'agent unlinked');
    this.emit('change');
  }
}
