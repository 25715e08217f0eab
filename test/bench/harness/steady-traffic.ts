import { percentile } from './statistics.js';
import type { Bench } from './bench.js';
import type { LightAgent } from './light-agent.js';
import { spendSome, uidOf, type LoadedMaster } from './loaded-master.js';

export const REQUESTS_A_SECOND = 20_000;
/** One request in so many finds its user's grant running low. A prime, so that agents share them. */
const ASK_EVERY = 11;
const REPORT_EVERY_MS = 200;

/**
 * Requests of users who hold grants, each user in turn, on a schedule that waits for nothing. A
 * grant's time counts from when its request was due, so a stall counts for every ask that it delays.
 */
export class SteadyTraffic {
  private readonly grantedIn: Int32Array;
  /** When each user's open ask was due, or 0. */
  private readonly askedAtMs: Float64Array;
  private waitsMs: number[] = [];
  private requests = 0;
  private reports = 0;

  constructor(
    private readonly loaded: LoadedMaster,
    private readonly users: number,
  ) {
    this.grantedIn = new Int32Array(users).fill(loaded.agents[0].quarter);
    this.askedAtMs = new Float64Array(users).fill(0);
  }

  /** Runs for as long as `work`, and gives the time that each grant took. */
  async during(work: () => Promise<unknown>) {
    const { agents } = this.loaded;
    const waitsMs: number[] = (this.waitsMs = []);
    const startMs = performance.now();
    let sent = 0;
    this.reports = 0;
    const catchUp = () => {
      const elapsedMs = performance.now() - startMs;
      for (let dueMs; (dueMs = (sent * 1000) / REQUESTS_A_SECOND) <= elapsedMs; sent++) {
        this.request(startMs + dueMs);
      }
      while (this.reports < (elapsedMs * agents.length) / REPORT_EVERY_MS) {
        agents[this.reports++ % agents.length].report();
      }
    };
    const timer = setInterval(catchUp, 1);
    await work().finally(() => clearInterval(timer));
    catchUp();
    const seconds = (performance.now() - startMs) / 1000;
    await Promise.all(agents.map((agent) => agent.drain()));
    return { waitsMs, seconds };
  }

  private request(dueMs: number) {
    const user = this.requests++ % this.users;
    const agent = this.loaded.agentOf(user);
    const uid = uidOf(user);
    const covered = this.grantedIn[user] === agent.quarter && this.requests % ASK_EVERY !== 0;
    if (covered || this.askedAtMs[user] > 0) return spendSome(agent, uid);
    this.askedAtMs[user] = dueMs;
    agent.release(uid);
    agent.ask(uid, this.granted, user);
  }

  private readonly granted = (agent: LightAgent, uid: string, user: number) => {
    this.waitsMs.push(performance.now() - this.askedAtMs[user]);
    this.askedAtMs[user] = 0;
    this.grantedIn[user] = agent.quarter;
    spendSome(agent, uid);
  };
}

type Round = Awaited<ReturnType<SteadyTraffic['during']>>;

export function showGrantWaits(bench: Bench, during: string, rounds: Round[]) {
  const at = (fraction: number) => rounds.map(({ waitsMs }) => percentile(waitsMs, fraction));
  bench.figure(`a grant during ${during}, p99`, at(0.99), 'ms', { atMost: 20 });
  bench.figure('  the median', at(0.5), 'ms');
  bench.figure('  the longest', at(1), 'ms');
  const rates = rounds.map(({ waitsMs, seconds }) => waitsMs.length / seconds);
  bench.figure('  asks', rates, 'a second');
}
