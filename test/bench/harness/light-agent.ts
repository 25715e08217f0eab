import { setFlagsFromString } from 'node:v8';
import * as v from 'valibot';
import { UsageBatch } from '../../../local/spool/usage-batch.js';
import { MIB } from '../../../shared/bytes.js';
import { QUARTER_MS, quarterAt } from '../../../shared/calendar.js';
import { coalesced, systemClock } from '../../../shared/clock.js';
import { inPieces } from '../../../shared/collections.js';
import type { Channel } from '../../../shared/link/channel.js';
import { HEARTBEAT_MS } from '../../../shared/link/connection.js';
import { dialer } from '../../../shared/link/dial.js';
import { PartitionSet } from '../../../shared/partitions.js';
import {
  PACE_FEATURE,
  type Answer,
  type Ask,
  type FromAgent,
  type Release,
  type ToAgent,
} from '../../../shared/wire/agent.js';
import { MAX_ROWS, type UsageColumns } from '../../../shared/wire/fields.js';
import { newRunId } from '../../../shared/wire/run-id.js';
import { PARTITIONS_FEATURE } from '../../../shared/wire/masters.js';
import type { MemberEnd } from '../../../shared/wire/shares.js';

// A pause of this process counts as a wait for a grant. After a burst of asks V8 would put all later
// ones in its old generation, and its helper threads would wait for a core.
setFlagsFromString('--no-allocation-site-pretenuring');
setFlagsFromString('--no-parallel-scavenge');

// As a real agent has them.
const WINDOW_REPORTS = 128;
const ASK_BYTES = MIB;

const unit = '*';

export type Granted = (agent: LightAgent, uid: string, note: number) => void;

/**
 * An agent's side of a real link, without the rules, the spool and the proxies, so that one process
 * can be hundreds of agents and leave the machine to the master. No user may reach a limit.
 */
export class LightAgent {
  /** By the master's clock. */
  quarter = 0;
  reportedBytes = 0;
  /** Of the last policy that has arrived whole. */
  digest: string | undefined;

  /** One of many masters serves only these. */
  partitions = PartitionSet.ALL;

  /** Among many masters there may be so many links that a real agent's status is much of their cost. */
  private sendsStatus = false;
  private shares: MemberEnd | undefined;
  private channel!: Channel<FromAgent>;
  private readonly run = newRunId();
  private seq = 0;
  private unacknowledged = 0;
  private batch = newBatch();
  private items: (Ask | Release)[] = [];
  /** Asks are answered in order. Those before `answeredCount` have been. */
  private asked: { uid: string; granted: Granted; note: number }[] = [];
  private answeredCount = 0;
  private arriving = { digest: '', parts: 0 };
  private fault: Error | undefined;
  private wake: (() => void)[] = [];
  private readonly sendSoon = coalesced(systemClock, () => {
    for (const items of inPieces(this.items, MAX_ROWS)) {
      this.channel.send({ type: 'requests', items });
    }
    this.items = [];
  });

  /** `master` is the id of one of many masters. */
  static async link(port: number, name: string, master?: string) {
    const agent = new LightAgent();
    agent.sendsStatus = master !== undefined;
    const dial = dialer<ToAgent, FromAgent>({
      endpoint: { host: '127.0.0.1', port },
      caller: { role: 'agent', name, run: agent.run },
      schema: v.any(),
      deadlineMs: 30_000,
    });
    const closed = (reason: string) => agent.fail(`${name} lost its link: ${reason}`);
    dial((channel) => {
      agent.channel = channel;
      channel.send({
        type: 'hello',
        listed: false,
        lost: null,
        digest: null,
        master,
        features: [PARTITIONS_FEATURE, PACE_FEATURE],
        receipts: agent.sendsStatus,
      });
      return { message: (message) => agent.heard(message), closed };
    }, closed);
    await agent.until(() => agent.digest !== undefined);
    return agent;
  }

  /** `note` spares the caller a closure for each ask, whose collection would count as a wait. */
  ask(uid: string, granted: Granted, note = 0) {
    this.asked.push({ uid, granted, note });
    this.items.push({ type: 'ask', unit, uid, bytes: ASK_BYTES, urgent: true });
    this.sendSoon();
  }

  /** From now on, the link also carries this member's shares. */
  carry(shares: MemberEnd) {
    this.shares = shares;
    shares.linked((body) => this.channel.send({ type: 'shares', body }));
  }

  /** Gives back the user's grant. */
  release(uid: string) {
    this.items.push({ type: 'release', unit, uid, bytes: ASK_BYTES });
    this.sendSoon();
  }

  spend(uid: string, down: number, up: number) {
    const { batch } = this;
    batch.addToRow(batch.addRow(unit, 'both', uid), down, up, this.quarter * QUARTER_MS);
    this.reportedBytes += down + up;
  }

  get hasRoom() {
    return this.unacknowledged < WINDOW_REPORTS;
  }

  /** Sends what has been spent, unless the window is full. */
  report() {
    if (!this.hasRoom) return;
    for (const { usage } of this.batch.reports()) this.sendUsage(usage);
    this.batch = newBatch();
  }

  sendUsage(usage: UsageColumns[]) {
    this.unacknowledged++;
    this.channel.send({ type: 'report', run: this.run, seq: ++this.seq, usage });
  }

  answered() {
    return this.until(() => this.asked.length === 0);
  }

  /** Until every ask is answered, and every byte acknowledged. */
  async drain() {
    await this.answered();
    await this.until(() => this.hasRoom);
    this.report();
    await this.until(() => this.unacknowledged === 0);
  }

  /** Looks again after each message. It throws if the link is lost. */
  async until(holds: () => boolean) {
    for (;;) {
      if (this.fault) throw this.fault;
      if (holds()) return;
      await new Promise<void>((resolve) => this.wake.push(resolve));
    }
  }

  close() {
    this.channel.close('the benchmark is over');
  }

  private heard(message: ToAgent) {
    if ('nowMs' in message) this.quarter = quarterAt(message.nowMs);
    switch (message.type) {
      case 'welcome':
        if (message.assignment) this.partitions = PartitionSet.parse(message.assignment.partitions);
        this.channel.send({ type: 'declare', holdings: [], last: true });
        break;
      case 'time':
        this.channel.pace!(message.paceMs ?? HEARTBEAT_MS);
        if (this.sendsStatus) this.sendStatus(message.nowMs);
        break;
      case 'policy':
        this.arriving = { digest: message.digest, parts: message.parts };
        break;
      case 'policy-part':
        if (--this.arriving.parts === 0) this.digest = this.arriving.digest;
        break;
      case 'shares':
        this.shares?.message(message.body);
        break;
      case 'ack':
        this.unacknowledged--;
        break;
      case 'answers':
        for (const answer of message.items) this.accept(answer);
    }
    this.wakeAll();
  }

  private sendStatus(throughMs: number) {
    const progress = { throughMs, storedMs: throughMs, state: { id: this.run, generation: 1 } };
    this.channel.send({ type: 'status', progress, warnings: [], zones: [] });
  }

  private accept(answer: Answer) {
    const { uid, granted, note } = this.asked[this.answeredCount++] ?? {};
    if (answer.uid !== uid || answer.type !== 'grant' || answer.bytes !== ASK_BYTES) {
      return this.fail(`Not the grant that was asked for: ${JSON.stringify(answer)}`);
    }
    if (this.answeredCount === this.asked.length) [this.asked, this.answeredCount] = [[], 0];
    granted(this, uid, note);
  }

  private fail(reason: string) {
    this.fault ??= new Error(reason);
    this.wakeAll();
  }

  private wakeAll() {
    if (this.wake.length > 0) for (const wake of this.wake.splice(0)) wake();
  }
}

/** Only its rows are used, as the light agent numbers its reports itself. */
export function newBatch() {
  return new UsageBatch({ run: '', firstSeq: 1, timesConfirmed: true });
}
