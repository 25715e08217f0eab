import type { Decision } from '../../rules/decision.js';
import { ACCOUNT } from '../../shared/accounts/counters.js';
import { PLAIN_WEIGHT, WHOLE_WEIGHT } from '../../shared/accounts/weight.js';
import {
  AnnouncedCalendar,
  Calendar,
  checkTimezone,
  quarterAt,
  type DayStarts,
} from '../../shared/calendar.js';
import { sum } from '../../shared/collections.js';
import { FIRST_PARTITION, PARTITIONS } from '../../shared/partitions.js';
import { every, type Cancel } from '../../shared/clock.js';
import { SET_ASIDE_MS, type PolicyHeader } from '../../shared/wire/agent.js';
import type { MemberEnd } from '../../shared/wire/shares.js';
import type { AccountMode } from '../../shared/wire/accounts.js';
import type { MasterList } from '../../shared/wire/masters.js';
import { chargedBytes, NO_ZONE, type Count } from '../../shared/zone.js';
import { AccountCharger } from '../accounts/account-charger.js';
import { Directory } from '../accounts/directory.js';
import type { Member } from '../accounts/member.js';
import { GrantClient } from '../grants/grant-client.js';
import {
  MasterLinks,
  type LinksListener,
  type LinksParts,
  type MasterLink,
} from '../link/master-links.js';
import { MasterTime } from '../link/master-time.js';
import { PolicyReceiver, type AgentPolicy } from '../link/policy-receiver.js';
import { planRedating } from '../spool/redating.js';
import { Reporter } from '../spool/reporter.js';
import type { Spool } from '../spool/spool.js';
import { LOG_LAG_MS, StatusSender } from '../spool/status-sender.js';

const TICK_MS = 50;
/** With the time that a write takes, this keeps what a killed agent loses under 250 ms. */
const SAVE_EVERY_MS = 200;
/** An agent gives up its grants after this much silence, a minute before the master frees them. */
const KEEP_GRANTS_MS = SET_ASIDE_MS - 60_000;
const LEAVE_WAIT_MS = 2000;
const SKEW_STEP_MS = 500;

export interface MasterClientParts extends LinksParts {
  /** This names the reports of this process, so it must never be used again. */
  readonly run: string;
  readonly settings: {
    readonly masterTimeoutMs: number;
    readonly outageAllowanceBytes: number;
    readonly weight?: number;
  };
  readonly spool: Spool;
}

/** All that an agent keeps about its master, or its many masters, is here: links, time, rules, grants and reports. */
export class MasterClient implements LinksListener {
  readonly time: MasterTime;
  readonly reporter: Reporter;
  readonly grants: GrantClient;
  readonly accounts: Directory;
  readonly charger: AccountCharger;
  readonly status: StatusSender;
  readonly links: MasterLinks;
  policy: AgentPolicy | undefined;
  /** This holds the shares of zones with `scope=fleet`. It must be set before the first link. */
  shares: MemberEnd | undefined;

  private readonly policies: PolicyReceiver;
  private readonly timers: Cancel[];
  /** This link answers questions about accounts, and keeps the agent's time from running fast. */
  private lead: MasterLink | undefined;
  private readonly modes = new WeakMap<MasterLink, AccountMode>();
  private checkedAtMs = -Infinity;
  private savedSkewMs: number;
  /** A master of 0.2.0 does not say when its days start, and only names its time zone. */
  private days: DayStarts | undefined;
  /** Log lines that are read late may be from the time of an earlier `count`. */
  private earlierCount: { count: Count; untilMs: number } | undefined;
  /** If the state is an old copy, the ledger has the log lines from before this monotonic time. */
  private countedThroughMs = -Infinity;
  private hasLinked = false;
  private lastQuarter = 0;
  private stopping = false;

  /** `policyChanged` is not called for the saved policy, which is in force when this returns. */
  constructor(
    private readonly parts: MasterClientParts,
    private readonly policyChanged: () => void,
  ) {
    const { settings, spool, clock, log } = parts;
    this.savedSkewMs = spool.saved('skew_ms') ?? 0;
    this.time = new MasterTime(clock, this.savedSkewMs, spool.saved('time'), parts);
    this.days = spool.saved('days') ?? undefined;
    this.reporter = new Reporter(parts, this.time);
    this.status = new StatusSender(this.reporter, clock);
    this.grants = new GrantClient(this.reporter, clock, settings);
    this.accounts = new Directory(this.reporter, spool, clock);
    this.charger = new AccountCharger(this.accounts, this.grants, this.reporter, spool);
    const check = ({ timezone }: PolicyHeader): void => void (this.days ?? checkTimezone(timezone));
    this.policies = new PolicyReceiver(clock, log, check, (policy, packed) => {
      if (this.stopping) return;
      log.info({ digest: policy.header.digest, rules: policy.rules.size }, 'new rules in force');
      this.reporter.remember({ policy: packed });
      this.install(policy);
      policyChanged();
    });
    const saved = spool.saved('policy');
    const policy = saved && this.policies.restore(saved);
    if (policy) this.install(policy);
    this.drawUnreported();
    // A new link first carries the whole spool, and then the declaration.
    this.reporter.on(
      'sent',
      (link) => this.grants.routes.queues.has(link) || this.grants.declare(link),
    );
    this.links = new MasterLinks(this, parts);
    this.links.start(spool.saved('masters'));
    this.timers = [
      every(clock, TICK_MS, () => this.tick()),
      every(clock, SAVE_EVERY_MS, () => this.reporter.tick()),
    ];
  }

  quarter(): number {
    const quarter = this.time.startRequest();
    // After a long freeze a request may come before the next tick.
    if (quarter !== this.lastQuarter) this.checkSilence();
    return (this.lastQuarter = quarter);
  }

  /** It is true while every partition has a link. */
  get linked(): boolean {
    return sum(Array.from(this.links.open, ({ partitions }) => partitions.size)) === PARTITIONS;
  }

  /** It is true while nobody can say whose a UID is, and that has lasted too long to wait for. */
  get lookupsLost(): boolean {
    return this.lead ? this.grants.routes.on(this.lead)[0]!.lost : this.grants.lost;
  }

  /** It is true when no more bytes can be kept, so none should move. */
  get full(): boolean {
    return this.reporter.full || this.charger.full;
  }

  /** The result is in millionths. */
  weightOf(decision: Decision): number {
    return decision.weight * (this.parts.settings.weight ?? PLAIN_WEIGHT);
  }

  /** Credit is for requests with no zone, whose account, if they have one, only adds counters. */
  suitsCredit(decision: Decision, member: Member | undefined): boolean {
    if (!decision.allowed || decision.zone !== NO_ZONE) return false;
    if (!member) return true;
    const { stale, account, lockout } = member;
    if (stale || !account) return !stale && !this.accounts.mode.required;
    return !lockout && account.zone === NO_ZONE && this.weightOf(decision) === WHOLE_WEIGHT;
  }

  /** Bytes that moved `ageMs` ago take the `count` and the window of that moment. */
  charge(decision: Decision, uid: string, down: number, up: number, ageMs: number): void {
    const { grants, reporter, earlierCount } = this;
    const quarter = this.quarter();
    const movedAtMs = this.parts.clock.monotonicMs() - ageMs;
    if (movedAtMs < this.countedThroughMs) return;
    const atMs = Math.max(0, this.time.requestMs - ageMs);
    const count =
      earlierCount && movedAtMs < earlierCount.untilMs ? earlierCount.count : reporter.count;
    const charged = chargedBytes(count, down, up);
    const late = quarterAt(atMs) < quarter;
    if (ageMs > 0) this.status.noteLine(atMs, ageMs);
    // A row has one time and one `count`, so older bytes can't join those of the present.
    const ownRow = late || ageMs > LOG_LAG_MS || count !== reporter.count;
    const member = this.accounts.of(uid);
    const weight = this.weightOf(decision);
    let debt = member
      ? this.charger.charge(member, { uid, count, weight, down, up, atMs }, ownRow)
      : 0;
    if (ownRow) {
      for (const { unit } of decision.units) {
        reporter.batch.addToRow(reporter.addRow(unit, uid, count), down, up, atMs);
      }
      down = up = 0;
    }
    const counters = grants.counters.pin(decision, uid, quarter);
    for (const counter of counters)
      debt = Math.max(debt, grants.count(counter, down, up, charged, atMs));
    grants.counters.unpin(counters);
    if (debt > 0 && grants.lost && !late) grants.allowance.draw(uid, quarter, debt);
  }

  /** This saves everything, and gives the master a moment to take the reports and free the grants. */
  stop(done: () => void): void {
    const { reporter, grants } = this;
    const { clock, log } = this.parts;
    this.stopping = true;
    for (const counter of grants.counters.all()) grants.counters.save(counter);
    const deadlineMs = clock.monotonicMs() + LEAVE_WAIT_MS;
    const attempt = (): void => {
      reporter.save();
      if (
        this.links.open.size > 0 &&
        (!reporter.drained || this.charger.isWaiting) &&
        clock.monotonicMs() < deadlineMs
      ) {
        return void clock.after(10, attempt);
      }
      if (reporter.unsavedRows > 0)
        log.error(`stopping with counted bytes unsaved: ${reporter.trouble}`);
      if (reporter.drained && !this.charger.isWaiting) {
        for (const link of this.links.open)
          link.send({ type: 'leave', ...this.status.leaveFields(link) });
      }
      for (const cancel of this.timers) cancel();
      this.links.stop('the agent is stopping');
      // Saves that are already due run first, because the caller then closes the spool.
      clock.soon(done);
    };
    attempt();
  }

  digest(): string | null {
    return this.policies.digest;
  }

  welcomed(link: MasterLink): void {
    const { reporter, time, parts } = this;
    const { welcome } = link;
    this.checkSilence();
    this.grants.routes.add(link);
    const heardAtMs = this.hear(link);
    const redating =
      !this.hasLinked && planRedating(parts, time, reporter.state, welcome, !!this.policy);
    time.sync(welcome.nowMs, this.links.open.size === 1);
    if (redating) {
      this.countedThroughMs = heardAtMs - (welcome.nowMs - redating.countedThroughMs);
      reporter.confirmTimes(redating);
      this.charger.dropBefore(redating.countedBeforeMs);
    }
    this.hasLinked = true;
    this.rememberSkew();
    this.setDays(welcome.days);
    this.status.linked(link);
    this.chooseLead();
    // Shares are declared before grants, so a master that has waited for grants knows both.
    if (link.partitions.has(FIRST_PARTITION)) {
      this.shares?.linked(
        welcome.shares ? (body) => link.send({ type: 'shares', body }) : undefined,
      );
    }
    reporter.linked(link);
  }

  unlinked(link: MasterLink): void {
    this.status.unlinked(link);
    this.reporter.unlinked(link);
    this.grants.unlinked(link);
    if (link.partitions.has(FIRST_PARTITION)) this.shares?.unlinked();
    if (link !== this.lead) return;
    this.lead = undefined;
    this.accounts.unlink();
    this.chooseLead();
  }

  listChanged(masters: MasterList | null): void {
    this.reporter.remember({ masters });
  }

  message(link: MasterLink, message: Parameters<LinksListener['message']>[1]): void {
    this.checkSilence();
    if (!this.links.open.has(link)) return;
    this.hear(link);
    switch (message.type) {
      case 'answers':
        this.time.sync(message.nowMs);
        for (const answer of message.items) this.grants.receive(answer);
        return;
      case 'memberships':
        this.grants.heard(link);
        return this.accounts.receiveAnswers(message.items);
      case 'accounts-changed':
        this.modes.set(link, message.mode);
        return link === this.lead ? this.accounts.receiveChanges(message) : undefined;
      case 'shares':
        return this.shares?.message(message.body);
      case 'ack':
        return this.reporter.acknowledge(link, message.run, message.seq);
      case 'received':
        return this.reporter.noteReceived(link, message.reports);
      case 'time':
        this.status.pace(link, message.paceMs);
        if (message.days) this.setDays(message.days);
        return link === this.lead ? this.time.syncAndSlew(message.nowMs) : undefined;
      case 'policy':
        return this.policies.begin(link, message);
      case 'policy-part':
        return this.policies.addPart(link, message.data);
    }
  }

  private hear(link: MasterLink): number {
    const nowMs = this.parts.clock.monotonicMs();
    for (const route of this.grants.routes.on(link)) route.heardAtMs = nowMs;
    return nowMs;
  }

  /** Any master with partitions will do. The links come up in no set order, which spreads the work. */
  private chooseLead(): void {
    if (this.lead) return;
    const lead = (this.lead = [...this.links.open].find(({ partitions }) => partitions.size > 0));
    if (!lead) return;
    this.accounts.link(lead.send, this.modes.get(lead) ?? lead.welcome.accounts);
    this.charger.linked();
  }

  private install(policy: AgentPolicy): void {
    const { count, timezone } = policy.header;
    if (this.policy && count !== this.reporter.count) {
      this.earlierCount = { count: this.reporter.count, untilMs: this.parts.clock.monotonicMs() };
    }
    this.policy = policy;
    this.grants.setPolicy(
      this.days ? new AnnouncedCalendar(this.days) : new Calendar(timezone),
      count,
    );
  }

  private setDays(days: DayStarts | undefined): void {
    if (JSON.stringify(days) === JSON.stringify(this.days)) return;
    this.days = days;
    this.reporter.remember({ days: days ?? null });
    if (!this.policy) return;
    this.install(this.policy);
    this.policyChanged();
  }

  /** What the last run spent unreported comes off the allowance, or a restart would renew it. */
  private drawUnreported(): void {
    const quarter = this.quarter();
    for (const report of this.reporter.earlierReports(quarter)) {
      for (const { uids, down, up, count = this.reporter.count, ...when } of report.usage) {
        if (when.quarter !== quarter || when.unit === ACCOUNT) continue;
        uids.forEach((uid, i) =>
          this.grants.allowance.draw(uid, quarter, chargedBytes(count, down[i]!, up[i]!)),
        );
      }
    }
  }

  private checkSilence(): void {
    const nowMs = this.parts.clock.monotonicMs();
    if (nowMs - this.checkedAtMs < TICK_MS / 2) return;
    this.checkedAtMs = nowMs;
    const { routes } = this.grants;
    const silent = routes.all.filter(({ heardAtMs }) => nowMs - heardAtMs >= KEEP_GRANTS_MS);
    if (silent.length === 0) return;
    for (const route of silent) route.heardAtMs = nowMs;
    this.grants.dropGrants(silent);
    // Only a process that was frozen has such a link now, and the messages that wait on it are as old.
    for (const link of [...this.links.open]) {
      if (silent.includes(routes.on(link)[0]!)) link.restart('the agent stood still');
    }
  }

  private tick(): void {
    const { grants } = this;
    const { routes, waiting } = grants;
    this.checkSilence();
    grants.tick();
    for (const { link, overflowing, heldBack } of [...routes.queues.values()]) {
      if (overflowing) link.restart('the master is too far behind');
      // A master that has not been asked is not lost, and the allowance would pass limits that it knows.
      else if (heldBack) {
        waiting.timeOutAfter(this.parts.settings.masterTimeoutMs, (one) =>
          link.partitions.hasCounter(one.unit, one.uid),
        );
      }
    }
    this.detectLoss();
    this.accounts.tick();
    this.rememberSkew();
    this.status.tick();
  }

  private detectLoss(): void {
    const { routes, waiting } = this.grants;
    const nowMs = this.parts.clock.monotonicMs();
    const waitsMs = waiting.longestWaitsMs((counter) => routes.of(counter), routes.all.length);
    const lookupMs = this.accounts.longestWaitMs();
    const lost = routes.all.filter((route) => {
      const { requests, detector } = route;
      const longestWaitMs = Math.max(
        waitsMs.get(route) ?? 0,
        requests?.link === this.lead ? lookupMs : 0,
      );
      const state = { linked: !!requests, heldBack: !!requests?.heldBack, longestWaitMs };
      return detector.isLost(nowMs, state) && !route.lost;
    });
    if (lost.length === 0) return;
    const whose = lost.length === routes.all.length ? '' : ` of ${lost.length} partitions`;
    this.parts.log.warn(`the master${whose} counts as lost; the outage allowance applies`);
    this.grants.loseMaster(lost);
    this.accounts.wakeAll();
  }

  private rememberSkew(): void {
    const skewMs = this.time.skewMs();
    if (!this.time.confirmed || Math.abs(skewMs - this.savedSkewMs) < SKEW_STEP_MS) return;
    this.reporter.remember({ skew_ms: (this.savedSkewMs = skewMs) });
  }
}
