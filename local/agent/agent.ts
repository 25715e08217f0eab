import type { Logger } from 'pino';
import {
  AnnouncedCalendar,
  Calendar,
  checkTimezone,
  isoTime,
  quarterAt,
  type DayStarts,
} from '../../shared/calendar.js';
import { every, type Cancel, type Clock } from '../../shared/clock.js';
import { Failure } from '../../shared/failure.js';
import { canonicalUid } from '../../shared/uid.js';
import {
  SET_ASIDE_MS,
  type FromAgent,
  type PolicyHeader,
  type Welcome,
} from '../../shared/wire/agent.js';
import { chargedBytes, type Count, type Zone } from '../../shared/zone.js';
import type { Gate, Pass, Refusal, Request, Transfer, Usage } from '../gate.js';
import { Allowance } from '../grants/allowance.js';
import { MasterTime, WRONG_CLOCK_MS } from '../link/master-time.js';
import { MasterLossDetector } from '../link/master-loss-detector.js';
import { PolicyReceiver, type AgentPolicy } from '../link/policy-receiver.js';
import { LONG_UID, NO_ROOM, NO_RULES, STOPPING } from './refusals.js';
import { Reporter } from '../spool/reporter.js';
import type { Spool } from '../spool/spool.js';
import { LOG_LAG_MS, StatusSender } from '../spool/status-sender.js';
import { MeteredTransfer, type Meter } from './transfer.js';
import { Uplink, type MasterMessage, type UplinkServer } from '../link/uplink.js';
import { GrantClient } from '../grants/grant-client.js';

const TICK_MS = 50;
/** With the time that a write takes, this keeps what a killed agent loses under 250 ms. */
const SAVE_EVERY_MS = 200;
/** After this long without a word the grants go, a minute before the master frees them. */
const KEEP_GRANTS_MS = SET_ASIDE_MS - 60_000;
const LEAVE_WAIT_MS = 2000;
const SKEW_STEP_MS = 500;

export interface AgentSettings {
  readonly masterTimeoutMs: number;
  readonly outageAllowanceBytes: number;
  readonly refuseStatus?: number;
  /** These override the master's. */
  readonly zones: readonly Zone[];
}

export interface AgentParts {
  /** Names this process's reports. It must never be used again. */
  readonly run: string;
  readonly settings: AgentSettings;
  readonly servers: readonly UplinkServer[];
  readonly spool: Spool;
  readonly clock: Clock;
  readonly log: Logger;
  readonly random: () => number;
}

/** The agent, without sockets, files or timers of its own. */
export class Agent implements Gate, Meter {
  readonly clock: Clock;
  readonly reporter: Reporter;
  readonly wallet: GrantClient;
  readonly allowance: Allowance;
  readonly uplink: Uplink;
  readonly refuseStatus: number | undefined;
  policy: AgentPolicy | undefined;
  count: Count = 'both';
  zones: ReadonlyMap<number, Zone> = new Map();
  first: MeteredTransfer | undefined;
  openTransfers = 0;

  private readonly time: MasterTime;
  private readonly patience: MasterLossDetector;
  private readonly intake: PolicyReceiver;
  private readonly status: StatusSender;
  private readonly timers: Cancel[];
  private ownZones: readonly Zone[];
  /** The link, until the grants have been declared on it. */
  private undeclared: ((message: FromAgent) => void) | undefined;
  private send: ((message: FromAgent) => void) | undefined;
  private heardAtMs: number;
  private linkedAtMs: number;
  private savedSkewMs: number;
  /** When the master's days start. A master of 0.2.0 does not say, and only names its time zone. */
  private days: DayStarts | undefined;
  /** The `count` that was in force before the present one, for log lines that are read late. */
  private earlierCount: { count: Count; untilMs: number } | undefined;
  /** Log lines from before this monotonic time are in the ledger, as the state is an old copy. */
  private countedThroughMs = -Infinity;
  private hasLinked = false;
  /** When an ask last had to wait for this agent's own reports. */
  private heldBackAtMs = -Infinity;
  private lastQuarter = 0;
  private stopping = false;

  constructor(private readonly parts: AgentParts) {
    const { settings, spool, clock, log } = parts;
    this.clock = clock;
    this.refuseStatus = settings.refuseStatus;
    this.ownZones = settings.zones;
    this.heardAtMs = this.linkedAtMs = clock.monotonicMs();
    this.patience = new MasterLossDetector(settings.masterTimeoutMs, clock.monotonicMs());
    this.savedSkewMs = spool.saved('skew_ms') ?? 0;
    this.time = new MasterTime(clock, this.savedSkewMs, spool.saved('time'));
    if (Math.abs(this.time.jumpMs) >= WRONG_CLOCK_MS) {
      log.warn(
        `this machine's clock has jumped ${describeOffset(this.time.jumpMs)} since the agent last ran; ` +
          `until the master says otherwise, the time is taken to be ${isoTime(this.time.nowMs())}`,
      );
    }
    this.days = spool.saved('days') ?? undefined;
    this.reporter = new Reporter(parts, this.time);
    this.status = new StatusSender(this.reporter, this.time, clock);
    this.wallet = new GrantClient(this.reporter, this.time, clock);
    this.allowance = new Allowance(settings.outageAllowanceBytes);
    const check = ({ timezone }: PolicyHeader): void => void (this.days ?? checkTimezone(timezone));
    this.intake = new PolicyReceiver(clock, log, check, (policy, packed) => {
      if (this.stopping) return;
      log.info({ digest: policy.header.digest, rules: policy.rules.size }, 'new rules in force');
      this.reporter.remember({ policy: packed });
      this.install(policy);
    });
    const saved = spool.saved('policy');
    const policy = saved && this.intake.restore(saved);
    if (policy) this.install(policy);
    this.drawUnreported();

    this.reporter.on('sent', () => this.declare());
    const listener = {
      digest: () => this.intake.digest,
      welcomed: this.welcomed.bind(this),
      message: this.heard.bind(this),
      unlinked: this.unlinked.bind(this),
    };
    this.uplink = new Uplink(parts.servers, listener, parts);
    this.uplink.start();
    this.timers = [
      every(clock, TICK_MS, () => this.tick()),
      every(clock, SAVE_EVERY_MS, () => this.reporter.tick()),
    ];
  }

  get ready(): boolean {
    return this.policy !== undefined;
  }

  get full(): boolean {
    return this.reporter.full;
  }

  admit(request: Request, done: (outcome: Transfer | Refusal) => void): Cancel | undefined {
    const uid = canonicalUid(request.uid);
    const { policy } = this;
    if (uid === undefined) return void done(LONG_UID);
    if (!policy) return void done(NO_RULES);
    if (this.stopping) return void done(STOPPING);
    if (this.reporter.full) return void done(NO_ROOM);
    const transfer = new MeteredTransfer(this, uid, request.dst);
    const pending = transfer.admit(policy.rules.decide(uid, request.dst), done);
    return pending ? () => transfer.finish() : undefined;
  }

  check(request: Request, done: (outcome: Pass | Refusal) => void): Cancel | undefined {
    return this.admit(request, (outcome) => {
      if (outcome.ok) outcome.finish();
      done(outcome);
    });
  }

  consume(spelt: string | undefined, dst: string, down: number, up: number): boolean {
    const uid = canonicalUid(spelt);
    const { policy } = this;
    if (uid === undefined || !policy || this.stopping || this.reporter.full) return false;
    return this.wallet.consume(policy.rules.decide(uid, dst), uid, this.quarter(), down, up);
  }

  charge({ uid: spelt, dst, down, up, ageMs = 0 }: Usage): void {
    const uid = canonicalUid(spelt);
    if (uid === undefined) throw new Failure(LONG_UID.message);
    if (!this.policy) throw new Failure(NO_RULES.message);
    if (!isByteCount(down) || !isByteCount(up)) {
      throw new Failure('A byte count must be a whole number from 0 to 2^53 - 1.');
    }
    if (down + up === 0) return;
    const quarter = this.quarter();
    const nowMs = this.clock.monotonicMs();
    if (nowMs - ageMs < this.countedThroughMs) return;
    const atMs = Math.max(0, this.time.requestMs - ageMs);
    const { earlierCount } = this;
    const count =
      earlierCount && nowMs - ageMs < earlierCount.untilMs ? earlierCount.count : this.count;
    const charged = chargedBytes(count, down, up);
    const decision = this.policy.rules.decide(uid, dst);
    const late = quarterAt(atMs) < quarter;
    // A row has one time and one `count`, so older bytes can't join those of the present.
    const ownRows = late || ageMs > LOG_LAG_MS || count !== this.count;
    if (ageMs > LOG_LAG_MS) this.status.noteOldLine(atMs);
    if (ownRows) {
      const { batch } = this.reporter;
      for (const { unit } of decision.units)
        batch.addToRow(batch.addRow(unit, count, uid), down, up, atMs);
      this.reporter.grew();
    }
    let debt = 0;
    for (const counter of this.wallet.countersFor(decision, uid, quarter)) {
      debt = Math.max(
        debt,
        this.wallet.count(counter, ownRows ? 0 : down, ownRows ? 0 : up, charged, atMs),
      );
      counter.transfers--;
    }
    if (debt > 0 && this.wallet.lost && !late) this.allowance.draw(uid, quarter, debt);
  }

  setCheckpoint(key: string, value: string | undefined, keepMs?: number): void {
    this.reporter.setCheckpoint(key, value, keepMs);
  }

  getCheckpoint(key: string): string | undefined {
    return this.reporter.getCheckpoint(key);
  }

  flush(done: (error?: Error) => void): void {
    this.reporter.flush(done);
  }

  setWarning(key: string, sentence: string | undefined): void {
    if (sentence === undefined) this.status.warnings.delete(key);
    else this.status.warnings.set(key, sentence);
  }

  quarter(): number {
    const quarter = this.time.startRequest();
    // After a long freeze a request may come before the next tick.
    if (quarter !== this.lastQuarter) this.checkSilence();
    return (this.lastQuarter = quarter);
  }

  /** Replaces this agent's own zones, also for open transfers. */
  setZones(zones: readonly Zone[]): void {
    this.ownZones = zones;
    if (this.policy) this.install(this.policy);
  }

  /** Ends all transfers, saves, and gives the master a moment to take the reports and the grants. */
  stop(done: () => void): void {
    this.stopping = true;
    for (const transfer of this.transfers()) transfer.refuse(STOPPING);
    this.wallet.noteLeftovers();
    const deadlineMs = this.clock.monotonicMs() + LEAVE_WAIT_MS;
    const attempt = (): void => {
      this.reporter.save();
      const { send, reporter } = this;
      if (send && !reporter.drained && this.clock.monotonicMs() < deadlineMs) {
        return void this.clock.after(10, attempt);
      }
      if (reporter.unsavedRows > 0) {
        this.parts.log.error(`stopping with counted bytes unsaved: ${reporter.trouble}`);
      }
      if (reporter.drained) send?.({ type: 'leave', progress: this.status.progress });
      for (const cancel of this.timers) cancel();
      this.uplink.stop('the agent is stopping');
      // Saves that are already due run first, as the caller then closes the spool.
      this.clock.soon(done);
    };
    attempt();
  }

  private transfers(): MeteredTransfer[] {
    const transfers: MeteredTransfer[] = [];
    for (let transfer = this.first; transfer; transfer = transfer.next) transfers.push(transfer);
    return transfers;
  }

  private install(policy: AgentPolicy): void {
    if (this.policy && policy.header.count !== this.count) {
      this.earlierCount = { count: this.count, untilMs: this.clock.monotonicMs() };
    }
    this.policy = policy;
    this.count = policy.header.count;
    const calendar = this.days
      ? new AnnouncedCalendar(this.days)
      : new Calendar(policy.header.timezone);
    this.wallet.follow(calendar, this.count);
    this.status.zones = this.ownZones.map((zone) => zone.number);
    const zones = [...policy.header.zones, ...this.ownZones];
    this.zones = new Map(zones.map((zone) => [zone.number, zone]));
    for (const one of this.transfers()) one.follow(policy.rules.decide(one.uid, one.dst));
  }

  /** What the last run spent unreported comes off the allowance, or a restart would renew it. */
  private drawUnreported(): void {
    const quarter = this.quarter();
    for (const { usage } of this.reporter.leftBehind(quarter)) {
      for (const { uids, down, up, count = this.count } of usage.filter(
        (one) => one.quarter === quarter,
      )) {
        uids.forEach((uid, i) =>
          this.allowance.draw(uid, quarter, chargedBytes(count, down[i]!, up[i]!)),
        );
      }
    }
  }

  private setDays(days: DayStarts | undefined): void {
    if (JSON.stringify(days) === JSON.stringify(this.days)) return;
    this.days = days;
    this.reporter.remember({ days: days ?? null });
    if (this.policy) this.install(this.policy);
  }

  private welcomed(send: (message: FromAgent) => void, welcome: Welcome): void {
    this.checkSilence();
    this.heardAtMs = this.clock.monotonicMs();
    const { confirmed } = this.time;
    const errorMs = welcome.nowMs - this.time.nowMs();
    this.time.heard(welcome.nowMs, true);
    if (!this.hasLinked) this.correctThePast(welcome, errorMs, confirmed);
    this.hasLinked = true;
    this.rememberSkew();
    this.setDays(welcome.days);
    this.send = this.undeclared = send;
    this.status.setLink(welcome.days && send);
    this.reporter.linked(send);
  }

  /** The first link shows whether this agent's clock was wrong, and whether its state is an old copy. */
  private correctThePast({ nowMs, progress }: Welcome, errorMs: number, confirmed: boolean): void {
    const { reporter, parts } = this;
    const shiftMs = confirmed || Math.abs(errorMs) < WRONG_CLOCK_MS ? 0 : errorMs;
    if (shiftMs !== 0 && this.policy) {
      parts.log.warn(
        `the agent's time was ${describeOffset(-errorMs)} from the master's; ` +
          'the bytes that it counted meanwhile are dated again',
      );
    }
    // The last run may have ended before it had read the log up to that time.
    let countedThroughMs = parts.spool.saved('counted_through_ms') ?? -Infinity;
    if (countedThroughMs > nowMs) countedThroughMs = -Infinity;
    if (
      progress?.state.id === reporter.state.id &&
      progress.state.generation > reporter.state.generation
    ) {
      countedThroughMs = Math.min(progress.throughMs, nowMs);
      reporter.state = progress.state;
      reporter.remember({ counted_through_ms: countedThroughMs });
      parts.log.warn(
        `state_dir is an older copy: this agent has already reported through ${isoTime(countedThroughMs)}. ` +
          'Its reports and log lines count once, but the running totals of GOST and shadowsocks may count again',
      );
    }
    this.countedThroughMs = this.clock.monotonicMs() - (nowMs - countedThroughMs);
    // Only a log line can be older than this run, so no byte that this run has moved is dropped.
    const countedBeforeMs = Math.min(countedThroughMs - errorMs, this.time.startMs);
    reporter.confirmTimes({ run: parts.run, shiftMs, nowMs, countedBeforeMs });
  }

  /** Runs just after a save, when the master has been sent every byte spent. */
  private declare(): void {
    const send = this.undeclared;
    this.undeclared = undefined;
    if (send) this.wallet.declare(send);
  }

  private unlinked(): void {
    this.send = this.undeclared = undefined;
    this.status.setLink(undefined);
    this.reporter.unlinked();
    this.wallet.unlinked();
  }

  private heard(message: MasterMessage): void {
    this.checkSilence();
    if (!this.send) return;
    this.heardAtMs = this.clock.monotonicMs();
    switch (message.type) {
      case 'answers':
        this.time.heard(message.nowMs);
        for (const answer of message.items) this.wallet.heard(answer);
        return;
      case 'ack':
        return this.reporter.acknowledge(message.run, message.seq);
      case 'received':
        return this.reporter.noteReceived(message.reports);
      case 'time':
        if (message.days) this.setDays(message.days);
        return this.time.heardTick(message.nowMs);
      case 'policy':
        return this.intake.begin(message);
      case 'policy-part':
        return this.intake.addPart(message.data);
    }
  }

  private checkSilence(): void {
    if (this.clock.monotonicMs() - this.heardAtMs < KEEP_GRANTS_MS) return;
    this.heardAtMs = this.clock.monotonicMs();
    this.wallet.dropGrants();
    // Only a process that stood still has a link now, and what lies unread on it is as old.
    if (this.send) this.uplink.restart('the agent stood still');
  }

  private tick(): void {
    const { wallet, parts } = this;
    const nowMs = this.clock.monotonicMs();
    this.checkSilence();
    wallet.tick();
    if (wallet.requests.overflowing) this.uplink.restart('the master is too far behind');
    if (wallet.requests.open) this.linkedAtMs = nowMs;
    // A master that has not been asked is not lost, and the allowance would pass limits that it knows.
    if (wallet.requests.heldBack) {
      this.heldBackAtMs = nowMs;
      wallet.waiting.timeOutAfter(parts.settings.masterTimeoutMs);
    }
    const unansweredMs = Math.min(wallet.waiting.longestWaitMs(), nowMs - this.heldBackAtMs);
    const waitedMs = Math.max(nowMs - this.linkedAtMs, unansweredMs);
    if (this.patience.isSpent(nowMs, waitedMs) && !wallet.lost) {
      parts.log.warn('the master counts as lost; the outage allowance applies');
      wallet.loseMaster();
    }
    this.rememberSkew();
    this.status.tick();
  }

  private rememberSkew(): void {
    if (!this.time.confirmed) return;
    const skewMs = this.time.skewMs();
    if (Math.abs(skewMs - this.savedSkewMs) < SKEW_STEP_MS) return;
    this.reporter.remember({ skew_ms: (this.savedSkewMs = skewMs) });
  }
}

function isByteCount(value: number): boolean {
  return Number.isSafeInteger(value) && value >= 0;
}

function describeOffset(aheadMs: number): string {
  return `${Math.round(Math.abs(aheadMs) / 1000)} s ${aheadMs > 0 ? 'ahead' : 'behind'}`;
}
