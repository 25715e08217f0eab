// The production Server and Agent over SQLite in memory, with time that moves only when told to.
import Sqlite from 'better-sqlite3';
import * as v from 'valibot';
import { Agent, type AgentSettings } from '../../local/agent/agent.js';
import { SPOOL_SCHEMA } from '../../local/spool/schema.js';
import { Spool } from '../../local/spool/spool.js';
import type { Refusal, Transfer } from '../../local/gate.js';
import { readCounter, showUsage } from '../../master/admin/counters/usage.js';
import { standingOf } from '../../master/ledger/account-standing.js';
import { termValue, type AccountValues, type Term } from '../../shared/accounts/records.js';
import type { Settings } from '../../master/policy/policy.js';
import { Server, type AdjustmentRequest } from '../../master/server.js';
import { runJob } from '../../master/storage/jobs.js';
import { LEDGER_SCHEMA, SPAN } from '../../master/storage/schema.js';
import { readsOf, type Store } from '../../master/storage/store.js';
import { MIB } from '../../shared/bytes.js';
import type { Clock } from '../../shared/clock.js';
import type { Dial, Receiver } from '../../shared/link/channel.js';
import { openDatabase } from '../../shared/sqlite.js';
import { TOTAL } from '../../shared/uid.js';
import { fromAgent, toAgent, type FromAgent, type ToAgent } from '../../shared/wire/agent.js';
import { newRunId } from '../../shared/wire/run-id.js';
import { ManualClock } from './manual-clock.js';
import { policyFrom } from './policy.js';
import { recordedLog } from './recorded-log.js';

const LINK_DELAY_MS = 1;
const WAIT_LIMIT_MS = 30_000;
const ALONE = {
  index: 0,
  adminPort: 8006,
  peers: [],
  retryMs: 2000,
  reconcileEveryMs: 300_000,
  backlogBytes: 0,
};

export interface Outcome {
  bytes: number;
  refusal?: Refusal;
}

/** One machine's view of the shared time. Its wall clock can be set, and it can be switched off. */
function machineClock(time: ManualClock, wallMs: () => number) {
  let on = true;
  const clock: Clock = {
    wallMs,
    monotonicMs: time.monotonicMs,
    after: (delayMs, task) => time.after(delayMs, () => on && task()),
    soon: (task) => time.soon(() => on && task()),
  };
  return { ...clock, switchOff: () => (on = false) };
}

export class ManualFleet {
  readonly time = new ManualClock();
  readonly logged = recordedLog();
  server!: Server;

  /** While this is set, no job reaches the master's disk. */
  diskStuck = false;
  readonly db = openDatabase(':memory:', LEDGER_SCHEMA);

  private adjustments = 0;
  private readonly edges: ManualEdge[] = [];
  private settings: Settings = { timezone: 'UTC', count: 'both', zones: [] };
  private wallOffsetMs = 0;
  private clock: ReturnType<typeof machineClock> | undefined;

  constructor(
    private rules: string,
    { at = '2026-06-10T12:01:00Z', ...settings }: Partial<Settings> & { at?: string } = {},
  ) {
    this.wallOffsetMs = Date.parse(at);
    this.restart(settings);
  }

  /** Kills the master, if there is one, and starts another on the same database. */
  restart(settings: Partial<Settings> = {}) {
    const { db, time, logged } = this;
    this.clock?.switchOff();
    for (const edge of this.edges) edge.breakLink();
    this.settings = { ...this.settings, ...settings };
    const clock = machineClock(time, () => Math.floor(time.monotonicMs()) + this.wallOffsetMs);
    runJob(db, 'recover', { ...this.settings, wallMs: clock.wallMs() });
    const jobs: (() => void)[] = [];
    const work = () => {
      if (!this.diskStuck) for (const job of jobs.splice(0)) job();
      else clock.after(100, work);
    };
    const store: Store = {
      read: readsOf(db),
      write(name, input, done) {
        if (jobs.push(() => done?.(runJob(db, name, input))) === 1) clock.after(1, work);
      },
      freeze() {
        throw new Error('a server without replicas takes no snapshot');
      },
    };
    const policy = policyFrom(this.rules, this.settings);
    this.clock = clock;
    this.server = new Server({
      run: newRunId(),
      store,
      policy,
      cluster: ALONE,
      clock,
      log: logged.log,
    });
  }

  reload(rules: string) {
    this.server.setPolicy(policyFrom((this.rules = rules), this.settings));
    this.run(100);
  }

  /** Sets the master's wall clock, and gives the agents a moment to hear of it. */
  jumpTo(iso: string) {
    this.wallOffsetMs = Date.parse(iso) - Math.floor(this.time.monotonicMs());
    this.run(3000);
  }

  /** Makes a top-up, a reset or an undo in the unit `*`, and gives its id. */
  adjust(type: 'topup' | 'reset' | 'undo', uid: string | null, more = {}) {
    const id = `change-${++this.adjustments}`;
    const request = { type, id, unit: '*', uid: uid ?? TOTAL, actor: '', note: '', ...more };
    this.server.adjust(request as AdjustmentRequest, () => {});
    this.run(100);
    return request.id;
  }

  /** Makes an account whose id is its name, or changes one. `term` adds or replaces a term. */
  account(name: string, { term, ...values }: Partial<AccountValues> & { term?: Partial<Term> }) {
    const nowMs = this.server.ledger.nowMs();
    const isNew = !this.server.ledger.accounts.evenIfRemoved(name);
    const endless = { expiresMs: null, lengthMs: null, startsOnUse: false, carriedBytes: 0 };
    const termValues =
      (isNew || term) && termValue({ id: '1', fromMs: nowMs, ...endless, ...term });
    const all = { ...(isNew && { name, createdMs: nowMs }), ...termValues, ...values };
    this.server.change([{ kind: 'account', key: name, values: all }], () => {});
    this.run(100);
  }

  /** An account's state and usage, once reports on their way have arrived. */
  standing(name: string) {
    this.run(500);
    const { ledger } = this.server;
    return standingOf(ledger, ledger.accounts.byId(name)!);
  }

  /** A user's stored rows for calendar months, oldest first. */
  months(uid: string) {
    this.run(500);
    this.server.ledger.journal.rollUp();
    this.run(10);
    const text = `SELECT printf('%d-%02d', start / 12, start % 12 + 1) AS month, down, up, charged
      FROM usage WHERE span = ${SPAN.month} AND uid = ? ORDER BY start`;
    return this.db.prepare(text).all(uid);
  }

  run(durationMs: number) {
    this.time.runTo(this.time.monotonicMs() + durationMs);
  }

  runUntil(what: string, reached: () => unknown) {
    for (let waitedMs = 0; !reached(); waitedMs += 10) {
      if (waitedMs > WAIT_LIMIT_MS) throw new Error(`Gave up waiting for ${what}`);
      this.run(10);
    }
  }

  edge(settings: Partial<AgentSettings> = {}) {
    const edge = new ManualEdge(this, `edge-${this.edges.length}`, settings);
    this.edges.push(edge);
    this.runUntil('its rules', () => edge.agent.ready);
    return edge;
  }

  /** A counter, once reports on their way have arrived. A null UID is the unit's total. */
  counter(uid: string | null, unit = '*') {
    this.run(500);
    const { ledger } = this.server;
    return showUsage(ledger, readCounter(ledger, { unit, uid: uid ?? TOTAL }));
  }

  used(uid: string | null, unit = '*') {
    return this.counter(uid, unit).month.used;
  }
}

/** An agent whose own wall clock is years wrong, which must never matter. */
class ManualEdge {
  agent!: Agent;
  /** Messages from the master that this picks are lost. */
  loses: (message: ToAgent) => boolean = () => false;
  breakLink = () => {};

  /** How far its wall clock has been moved since it was made. */
  clockShiftMs = 0;
  /** Names the present start of its machine, if the machine can tell. */
  bootId: string | undefined;
  db = openDatabase(':memory:', SPOOL_SCHEMA);

  private online = true;
  private clock: ReturnType<typeof machineClock> | undefined;

  constructor(
    private readonly fleet: ManualFleet,
    readonly name: string,
    private readonly settings: Partial<AgentSettings>,
  ) {
    this.restart();
  }

  /** Kills the agent, if there is one, and starts another on the same state. */
  restart() {
    const { time, logged } = this.fleet;
    this.clock?.switchOff();
    this.breakLink();
    const run = newRunId();
    const clock = (this.clock = machineClock(
      time,
      () => Date.UTC(2001, 0) + time.monotonicMs() + this.clockShiftMs,
    ));
    const { bootId } = this;
    if (bootId) clock.boot = () => ({ id: bootId, uptimeMs: time.monotonicMs() });
    const defaults = { masterTimeoutMs: 5000, outageAllowanceBytes: 16 * MIB, zones: [] };
    this.agent = new Agent({
      run,
      settings: { ...defaults, ...this.settings },
      servers: [{ endpoint: { host: 'master', port: 8005 }, dial: this.dialer(run, clock) }],
      spool: new Spool(this.db),
      clock,
      log: logged.log,
      random: () => 0.5,
    });
  }

  /** Copies its state, and gives the function that puts the copy back and starts the agent on it. */
  copyState() {
    const copy = this.db.serialize();
    return () => {
      this.db = new Sqlite(copy);
      this.restart();
    };
  }

  /** Counts bytes that have already moved, as a log line does. */
  use(uid: string, down: number, more: { up?: number; ageMs?: number } = {}) {
    this.agent.charge({ uid, dst: 'site.example', down, up: 0, ...more });
    this.fleet.run(400);
  }

  goOffline() {
    this.online = false;
    this.breakLink();
  }

  goOnline() {
    this.online = true;
    this.fleet.runUntil('the link', () => this.agent.master.grants.linked);
  }

  /** Starts a download that moves as fast as the agent lets it. */
  begin(uid: string, size: number, dst = 'site.example') {
    const outcome: Outcome = { bytes: 0 };
    const move = (transfer: Transfer) => {
      outcome.bytes += transfer.spend('down', size - outcome.bytes);
      if (outcome.bytes === size) transfer.finish();
      else transfer.wait('down', () => move(transfer));
    };
    this.agent.admit({ uid, dst }, (admitted) => {
      if (!admitted.ok) return void (outcome.refusal = admitted);
      admitted.onCut = (refusal) => (outcome.refusal = refusal);
      move(admitted);
    });
    return { outcome, over: () => outcome.refusal !== undefined || outcome.bytes === size };
  }

  get(uid: string, size: number, dst?: string) {
    const { outcome, over } = this.begin(uid, size, dst);
    this.fleet.runUntil('the download', over);
    return outcome;
  }

  private dialer(run: string, clock: Clock): Dial<ToAgent, FromAgent> {
    const { fleet, name } = this;
    return (opened, failed) =>
      clock.after(LINK_DELAY_MS, () => {
        if (!this.online) return failed('offline');
        let open = true;
        const carry = (task: () => void) =>
          void fleet.time.after(LINK_DELAY_MS, () => open && task());
        const end = (...told: Receiver<never>[]) => {
          if (!open) return;
          open = false;
          for (const receiver of told) receiver.closed('the link broke');
        };
        const master: Receiver<FromAgent> = fleet.server.agents.open(
          { name, run },
          {
            send: (message) => {
              if (!this.loses(message)) carry(() => agent.message(v.parse(toAgent, message)));
            },
            close: () => carry(() => end(agent)),
          },
        );
        const agent: Receiver<ToAgent> = opened({
          send: (message) => carry(() => master.message(v.parse(fromAgent, message))),
          close: () => carry(() => end(master)),
        });
        this.breakLink = () => end(master, agent);
      });
  }
}
