import { setTimeout as pause } from 'node:timers/promises';
import type { XrayConfig } from '../../../shared/config/types.js';
import { shown } from '../../../shared/text/words.js';
import type { FrontEndContext } from '../front-end.js';
import type { XrayApi } from './api.js';
import { Enforcer } from './enforcer.js';
import { Removals } from './removals.js';
import { type Run, runOf, SavedRun, sight } from './run.js';
import type { XraySettings } from './settings.js';
import { Traffic } from './traffic.js';

export const POLL_MS = 100;
/** Each poll reads every counter, so with many the pause grows, to keep the work small. */
const PAUSE_PER_COUNTER_MS = 0.05;
const MAX_POLL_MS = 2000;
const APPLY_MS = 20;
/** A fresh sighting keeps the drift of clocks small. */
const SIGHTING_EVERY_MS = 60_000;

/** By this time after a user was taken out, the last bytes of closed connections are counted. */
const OVERRUN_MS = 5000;
const UNCOUNTED_HOLD_MS = 60_000;

interface Symptom {
  readonly email: string;
  readonly untilMs: number;
}

export interface SessionParts {
  readonly config: XrayConfig;
  readonly context: FrontEndContext;
  readonly settings: () => XraySettings;
  /** This is when the front end started, by `monotonicMs`. */
  readonly startedMs: number;
}

/** A session counts and limits users for as long as one connection to the API lasts. */
export class Session {
  /** This becomes true with the first whole poll. */
  working = false;
  private readonly traffic: Traffic;
  private readonly enforcer: Enforcer;
  private ended = false;
  /** These users have connected since the last poll began. */
  private connected = new Set<string>();
  /** These symptoms each name the last user who showed it, and hold for a while. */
  private uncounted: Symptom | undefined;
  private overrunning: Symptom | undefined;

  private constructor(
    private readonly api: XrayApi,
    private readonly parts: SessionParts,
    private readonly run: Run,
    private readonly savedRun: SavedRun,
  ) {
    const { config, context, settings } = parts;
    const removals = new Removals(config.file, run.id, api, settings, context);
    this.traffic = new Traffic(context.gate, config.file, config.dst, run.id);
    this.enforcer = new Enforcer(context.gate, config.dst, removals, () => settings().users.keys());
  }

  static async start(api: XrayApi, parts: SessionParts): Promise<Session> {
    const savedRun = new SavedRun(parts.context.gate, parts.config.file);
    const last = savedRun.get();
    const run = runOf(await sight(api), last);
    // What the program had counted before Weir knew of it may be months old, or billed already.
    const old = !last && run.sighting.monotonicMs - run.sighting.spreadMs < parts.startedMs;
    const skipped = old ? await api.counters() : [];
    const session = new Session(api, parts, run, savedRun);
    session.traffic.skip(skipped);
    savedRun.set(run);
    if (last && last.id !== run.id) parts.context.log.info('the program has restarted');
    return session;
  }

  /** The promise rejects when the API fails, and resolves after `end` and a last count. */
  async serve(): Promise<void> {
    const loops = [this.countOn(), this.applyOn()].map((loop) => loop.finally(() => this.end()));
    for (const outcome of await Promise.allSettled(loops)) {
      if (outcome.status === 'rejected') throw outcome.reason;
    }
  }

  end(): void {
    this.ended = true;
  }

  noticeConnection(email: string): void {
    this.connected.add(email);
    if (this.canCount) this.enforcer.noticeActive(email);
  }

  fault(): string | undefined {
    const [uncounted, overrunning] = [this.uncounted, this.overrunning].map(
      (symptom) => symptom && performance.now() < symptom.untilMs && shown(symptom.email),
    );
    const [fault] = this.enforcer.faults.values();
    if (uncounted) return `it has no counters for ${uncounted}; restart it if its config changed`;
    if (fault || !overrunning) return fault;
    return `${overrunning} is refused, but open connections go on; live_cut closes those that come straight from the client over TCP`;
  }

  /** Otherwise the program keeps its counters, and no user can be judged or a removal saved. */
  private get canCount(): boolean {
    const { gate } = this.parts.context;
    return gate.ready && !gate.full;
  }

  private async countOn(): Promise<void> {
    let sightedMs = performance.now();
    for (let last = false; !last;) {
      last = this.ended;
      const pauseMs = (await this.poll()) * PAUSE_PER_COUNTER_MS;
      if (performance.now() - sightedMs > SIGHTING_EVERY_MS) {
        this.savedRun.set({ id: this.run.id, sighting: await sight(this.api) });
        sightedMs = performance.now();
      }
      if (!this.ended) await pause(Math.min(Math.max(POLL_MS, pauseMs), MAX_POLL_MS));
    }
  }

  /** The result is the number of counters. */
  private async poll(): Promise<number> {
    const { connected, traffic, enforcer } = this;
    this.connected = new Set();
    const counters = await this.api.counters();
    if (!this.working) this.parts.context.log.info('connected to the API');
    this.working = true;
    if (!this.canCount) return counters.length;
    const nowMs = performance.now();
    for (const email of traffic.count(counters)) {
      enforcer.noticeActive(email);
      if (enforcer.outForMs(email) > OVERRUN_MS) {
        this.overrunning = { email, untilMs: nowMs + OVERRUN_MS };
      }
    }
    // The program makes a user's counters before it logs the connection.
    for (const email of connected) {
      if (!traffic.hasCounters(email))
        this.uncounted = { email, untilMs: nowMs + UNCOUNTED_HOLD_MS };
    }
    enforcer.sweep();
    return counters.length;
  }

  /** Changes have a loop of their own, so that thousands in a new month do not delay counting. */
  private async applyOn(): Promise<void> {
    while (!this.ended) if (!this.canCount || !(await this.enforcer.apply())) await pause(APPLY_MS);
  }
}
