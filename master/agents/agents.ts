import { EventEmitter } from 'node:events';
import { quarterAt, type DayStarts } from '../../shared/calendar.js';
import { coalesced, spaced } from '../../shared/clock.js';
import { messageOf } from '../../shared/failure.js';
import { invariant } from '../../shared/invariant.js';
import type { Channel, Receiver } from '../../shared/link/channel.js';
import { HEARTBEAT_MS } from '../../shared/link/connection.js';
import { FIRST_PARTITION, PartitionSet } from '../../shared/partitions.js';
import {
  PACE_FEATURE,
  PACE_MS,
  type Answer,
  type Ask,
  type FromAgent,
  type Progress,
  type ToAgent,
} from '../../shared/wire/agent.js';
import { Grants, type AgentLinks } from '../grants/grants.js';
import { MAX_AGENTS, MAX_HOLDINGS_AN_AGENT, type Holders } from '../grants/holders.js';
import type { Holder } from '../grants/holdings.js';
import type { Policy } from '../policy/policy.js';
import { AccountSender } from './account-sender.js';
import { FleetShares } from '../shares/fleet-shares.js';
import { logIgnoredSettings } from './ignored-settings.js';
import { PolicySender } from './policy-sender.js';
import { ReportReceiver, type ReportReceiverParts } from './report-receiver.js';
import { Session } from './session.js';

const TIME_EVERY_MS = 1000;
/** Past this many links, each is kept alive less often, by a second for every `LINKS_A_SECOND`. */
const MAX_LINKS_AT_FULL_PACE = 1000;
const LINKS_A_SECOND = 2000;
const HELLO_WAIT_MS = 5000;
/** An agent of 0.2.0 does not tell its progress. While it keeps up, its bytes are at most this late. */
const ASSUMED_LAG_MS = 2000;
/** Further asks wait for later turns, so that one agent's burst delays no other, and no heartbeat. */
const ASKS_A_TURN = 200;
const ASKS_A_SHARE = 50;
/** A read of a shared ledger costs about as much for one counter as for ten, so asks gather for this long. */
const BATCH_GAP_MS = 4;

export interface AgentsParts extends ReportReceiverParts {
  readonly holders: Holders;
  readonly policy: () => Policy;
  readonly sharesLedger?: boolean;
}

function paceOf(links: number): number | undefined {
  if (links <= MAX_LINKS_AT_FULL_PACE) return undefined;
  return Math.min(PACE_MS.most, PACE_MS.least * Math.ceil(links / LINKS_A_SECOND));
}

/** This is the master's side of all agents' links. It emits `change` when one is accepted or ends. */
export class Agents extends EventEmitter<{ change: [] }> implements AgentLinks {
  readonly grants: Grants;
  readonly shares: FleetShares;
  readonly sessions = new Map<string, Session>();

  private readonly arriving = new Set<Session>();
  private readonly withOutput = new Set<Session>();
  /** These sessions have postponed asks, and are served in this order. */
  private readonly waiting = new Set<Session>();
  /** No grant is made until these agents have declared theirs, or their time is up. */
  private readonly expected = new Map<string, number>();
  /** Where many masters share a ledger, only these partitions wait for the expected agents. */
  private awaited = PartitionSet.NONE;
  private readonly refused = new Set<string>();
  private asksLeft = ASKS_A_TURN;
  private readonly reports: ReportReceiver;
  private readonly policySender: PolicySender;
  private readonly accountSender: AccountSender;
  private readonly sendSoon: () => void;
  private readonly nextTurnSoon: () => void;
  private readonly nextBatchSoon: () => void;

  constructor(private readonly parts: AgentsParts) {
    super();
    this.grants = new Grants(parts.ledger, parts.holders, this, parts.clock);
    this.shares = new FleetShares(
      parts.clock,
      parts.log,
      () => this.granting && !this.awaited.has(FIRST_PARTITION),
    );
    this.reports = new ReportReceiver(parts);
    this.policySender = new PolicySender(parts.clock, (to, message) =>
      this.willSendTo(to).queueMessage(message),
    );
    this.accountSender = new AccountSender(parts, this.sessions, (to, message) =>
      this.willSendTo(to).queueMessage(message),
    );
    this.sendSoon = coalesced(parts.clock, () => this.send());
    this.nextTurnSoon = coalesced(parts.clock, () => {
      const wasFull = this.asksLeft <= 0;
      this.asksLeft = ASKS_A_TURN;
      if (wasFull || !parts.ledger.stored.counters.readsInBatches) this.resume();
    });
    this.nextBatchSoon = spaced(parts.clock, BATCH_GAP_MS, () => this.resume());
  }

  get granting(): boolean {
    const { ledger, leadership } = this.parts;
    const isAwaiting = this.expected.size > 0 && this.awaited.size === 0;
    return !isAwaiting && !ledger.incomplete && leadership().mayGrant;
  }

  open(
    caller: { name: string; run: string; address?: string },
    channel: Channel<ToAgent>,
  ): Receiver<FromAgent> {
    const session = new Session(caller.name, caller.run, channel, this.parts.clock.monotonicMs());
    session.address = caller.address;
    this.arriving.add(session);
    return {
      message: (message) => this.receive(session, message),
      closed: (reason) => this.ended(session, reason),
    };
  }

  /** This holds grants back until these agents have said what they hold, for at most `waitMs`. */
  expect(names: Iterable<string>, waitMs: number, partitions?: PartitionSet): void {
    if (partitions) this.awaited = this.awaited.with(partitions);
    const untilMs = this.parts.clock.monotonicMs() + waitMs;
    for (const name of names) {
      if (this.sessions.get(name)?.declaration === 'done') continue;
      this.expected.set(name, Math.max(untilMs, this.expected.get(name) ?? 0));
    }
  }

  /** The agents that are still expected get at least this long from now. */
  prolongWait(waitMs: number): void {
    this.expect([...this.expected.keys()], waitMs);
  }

  pushPolicy(): void {
    this.accountSender.announce();
    for (const session of this.sessions.values()) {
      this.policySender.deliver(session, this.parts.policy());
      this.logIgnored(session);
    }
  }

  closeAll(reason: string): void {
    const sessions = [...this.arriving, ...this.sessions.values()];
    // All channels go first, as ending one session can release answers for the others.
    for (const { channel } of sessions) channel.close(reason);
    for (const session of sessions) this.ended(session, reason);
  }

  tell(holder: Holder, answer: Answer): boolean {
    const session = this.sessions.get(holder.name);
    if (session?.declaration !== 'done') return false;
    this.willSendTo(session).queueAnswer(answer);
    return true;
  }

  dismiss(holder: Holder, reason: string): void {
    const session = this.sessions.get(holder.name);
    if (session) this.closeSoon(session, reason);
  }

  tellAll(answer: Answer): void {
    for (const session of this.sessions.values()) this.willSendTo(session).queueAnswer(answer);
  }

  sendAll(message: ToAgent): void {
    for (const { channel } of this.sessions.values()) channel.send(message);
  }

  tick(): void {
    const nowMs = this.parts.clock.monotonicMs();
    for (const session of this.arriving) this.place(session);
    for (const [name, untilMs] of this.expected) if (nowMs >= untilMs) this.expected.delete(name);
    this.resume();
    for (const session of this.sessions.values()) {
      session.holder!.seenAtMs = nowMs;
      this.reports.tick(session, nowMs);
      if (nowMs >= session.timeDueAtMs) this.sendTime(session, nowMs);
    }
    if (this.sessions.size > 0) this.grants.tick();
  }

  /** Each link keeps its own moment, also through a stall, as sending to all at once would hold up grants. */
  private sendTime(session: Session, nowMs: number): void {
    const { channel, hello } = session;
    const paceMs = hello!.features?.includes(PACE_FEATURE) ? paceOf(this.sessions.size) : undefined;
    const everyMs = paceMs ?? TIME_EVERY_MS;
    session.timeDueAtMs = nowMs + everyMs - ((nowMs - session.timeDueAtMs) % everyMs);
    const time = {
      type: 'time',
      nowMs: this.parts.clock.wallMs(),
      ...(paceMs && { paceMs }),
    } as const;
    const days = this.dayStarts();
    channel.send(session.days === days ? time : { ...time, days });
    channel.pace?.(paceMs ?? HEARTBEAT_MS);
    session.days = days;
    if (!hello!.receipts && session.declaration === 'done') {
      this.noteProgress(session, { throughMs: Math.max(0, time.nowMs - ASSUMED_LAG_MS) });
    }
  }

  private logIgnored(session: Session): void {
    const { policy, ledger, log } = this.parts;
    logIgnoredSettings(session, policy(), ledger.accounts.inUse, log);
  }

  private dayStarts(): DayStarts {
    const { ledger, clock } = this.parts;
    return ledger.calendar.dayStartsAround(quarterAt(clock.wallMs()));
  }

  private noteProgress(session: Session, progress: Partial<Progress>): void {
    if (session.progressPending) return void (session.nextProgress = progress);
    session.progressPending = true;
    this.parts.leadership().whenSafe(() => {
      const next = session.nextProgress;
      session.progressPending = false;
      session.nextProgress = undefined;
      // The record of a newer link, or of a clean stop, must not be put back.
      if (session.left || (this.sessions.get(session.name) ?? session) !== session) return;
      this.parts.roster.progressed(session.name, progress);
      if (next) this.noteProgress(session, next);
    });
  }

  private receive(session: Session, message: FromAgent): void {
    if (message.type === 'hello') {
      invariant(!session.hello, 6, 'a second hello');
      session.hello = message;
      return this.place(session);
    }
    const { holder } = session;
    invariant(holder, 6, `"${message.type}" before the welcome`);
    switch (message.type) {
      case 'report':
        return this.reports.receive(session, message);
      case 'lookup':
        return this.accountSender.answer(session, message.uids);
      case 'status':
        session.status = { warnings: message.warnings, zones: message.zones };
        return this.noteProgress(session, message.progress ?? {});
      case 'declare':
        invariant(session.declaration !== 'done', 6, 'a second declaration');
        if (session.declaration === 'due') this.parts.holders.beginList(holder);
        session.declaration = 'arriving';
        for (const holding of message.holdings) this.grants.declare(holder, holding);
        return message.last ? this.declared(session, holder) : undefined;
      case 'requests':
        invariant(session.declaration === 'done', 6, 'requests before the declaration');
        return this.parts.ledger.stored.counters.together(() => {
          for (const item of message.items) {
            if (item.type === 'release') this.grants.release(holder, item);
            else this.ask(session, item);
          }
        });
      case 'shares':
        return this.shares.receive(session, message.body);
      case 'leave':
        session.left = true;
        this.expected.delete(session.name);
        this.parts.holders.forget(holder);
        this.parts.roster.progressed(session.name, message.progress ?? {});
        if (!message.mayOwe) this.parts.roster.stopWaitingFor(session.name);
        return this.close(session, 'it has stopped');
    }
  }

  private place(session: Session): void {
    const { hello, name, run, channel } = session;
    const { clock, holders, roster, log } = this.parts;
    const waitedMs = clock.monotonicMs() - session.openedAtMs;
    if (!hello) return waitedMs > HELLO_WAIT_MS ? this.close(session, 'no hello') : undefined;
    const placement = this.parts.leadership().place(hello, waitedMs);
    if (placement === 'wait') return;
    if (placement !== 'accept') {
      if (placement.type === 'refuse' && placement.isLasting)
        this.logRefusal(name, placement.reason);
      if (placement.type === 'refuse') return this.close(session, placement.reason);
      channel.send(placement);
      return this.close(session, 'another server is the master');
    }
    const existing = this.sessions.get(name);
    if (existing && existing.run !== run) {
      // A refused agent calls again every second, so each run is logged once.
      if (existing.refusedRun !== run)
        log.warn({ agent: name }, 'refused a second live agent of this name');
      existing.refusedRun = run;
      return this.close(session, 'an agent of this name is linked; change local_server_name');
    }
    const holder = holders.seen(name);
    if (!holder) return this.close(session, 'the master has as many agents as it takes');
    if (existing) this.close(existing, 'it has a newer link');
    session.holder = holder;
    session.digest = hello.digest;
    session.timeDueAtMs = clock.monotonicMs() + TIME_EVERY_MS;
    this.arriving.delete(session);
    this.sessions.set(name, session);
    log.info({ agent: name }, 'agent linked');
    const { release, workerOf } = hello;
    roster.setLinked(name, true, { address: session.address, release, workerOf });
    this.logIgnored(session);
    this.emit('change');
    const days = (session.days = this.dayStarts());
    channel.send({
      type: 'welcome',
      shares: true,
      nowMs: clock.wallMs(),
      days,
      progress: roster.progressOf(name),
      accounts: this.accountSender.mode,
      assignment: this.parts.leadership().assignment,
    });
    this.policySender.deliver(session, this.parts.policy());
  }

  /** A refused agent calls again every second, so each is logged once. */
  private logRefusal(name: string, reason: string): void {
    if (this.refused.has(name) || this.refused.size >= MAX_AGENTS) return;
    this.refused.add(name);
    this.parts.log.warn({ agent: name }, `refused an agent: ${reason}`);
  }

  private declared(session: Session, holder: Holder): void {
    this.parts.holders.endList(holder);
    session.declaration = 'done';
    this.expected.delete(session.name);
    this.grants.relinked(holder);
    this.resume();
  }

  private ask(session: Session, ask: Ask): void {
    const { unit, uid } = ask;
    invariant(
      this.parts.ledger.owned.hasCounter(unit, uid),
      11,
      "an ask for another master's counter",
    );
    if (this.awaited.size > 0 && this.awaited.hasCounter(unit, uid)) {
      if (session.early.push(ask) > MAX_HOLDINGS_AN_AGENT) throw new Error('too many asks');
      return;
    }
    // Where reads go in batches, the asks of all agents are served together.
    if (this.parts.ledger.stored.counters.readsInBatches) this.nextBatchSoon();
    else if (this.granting && this.asksLeft > 0 && !this.waiting.has(session)) {
      return this.serve(session, ask);
    }
    if (session.postponed.push(ask) > MAX_HOLDINGS_AN_AGENT) throw new Error('too many asks');
    this.waiting.add(session);
  }

  private endAwaiting(): void {
    this.awaited = PartitionSet.NONE;
    for (const session of this.sessions.values()) {
      for (const ask of session.early.splice(0)) session.postponed.push(ask);
      if (session.postponed.length > 0) this.waiting.add(session);
    }
  }

  private resume(): void {
    if (this.awaited.size > 0 && this.expected.size === 0) this.endAwaiting();
    if (!this.granting || this.waiting.size === 0) return;
    const due: [Session, Ask][] = [];
    for (const session of this.waiting) {
      if (due.length >= this.asksLeft) break;
      for (const ask of session.postponed.splice(0, ASKS_A_SHARE)) due.push([session, ask]);
      this.waiting.delete(session);
      if (session.postponed.length > 0) this.waiting.add(session);
    }
    this.parts.ledger.reading(
      () => due.map(([, ask]) => ask),
      () => {
        for (const [session, ask] of due) this.serve(session, ask);
      },
    );
  }

  private serve(session: Session, ask: Ask): void {
    this.asksLeft--;
    this.nextTurnSoon();
    if (session.dismissed) return;
    try {
      this.grants.ask(session.holder!, ask);
    } catch (error) {
      // A postponed ask is served outside its own link's turn, where a throw would end the process.
      this.closeSoon(session, `failed: ${messageOf(error)}`);
    }
  }

  /** This ends a link after the work in hand, which may be in the middle of this agent's asks. */
  private closeSoon(session: Session, reason: string): void {
    if (!session.dismissed) this.parts.clock.soon(() => this.close(session, reason));
    session.dismissed = true;
  }

  private willSendTo(session: Session): Session {
    this.withOutput.add(session);
    this.sendSoon();
    return session;
  }

  private send(): void {
    const sends = Array.from(this.withOutput, (session) => session.takeOutbox());
    this.withOutput.clear();
    this.parts.leadership().whenKnown(() => {
      for (const send of sends) send(this.parts.clock.wallMs());
    });
  }

  private close(session: Session, reason: string): void {
    session.channel.close(reason);
    this.ended(session, reason);
  }

  private ended(session: Session, reason: string): void {
    this.arriving.delete(session);
    this.waiting.delete(session);
    this.policySender.forget(session);
    if (this.sessions.get(session.name) !== session) return;
    this.sessions.delete(session.name);
    this.grants.unlinked(session.holder!);
    this.shares.unlinked(session, session.left);
    this.parts.roster.setLinked(session.name, false);
    this.parts.log.info({ agent: session.name, reason }, 'agent unlinked');
    this.emit('change');
  }
}
