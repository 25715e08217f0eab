import type { Logger } from 'pino';
import { isoTime, QUARTER_MS, quarterAt } from '../../shared/calendar.js';
import type { Boot, Clock } from '../../shared/clock.js';

/** Readings that stay this far behind, for this long, are a clock set back and not slow messages. */
const SET_BACK_MS = 2000;
const SET_BACK_PROOF_MS = 500;
/** What each slow reading takes off, so that a fast local clock can't run away. */
const SLEW_MS = 1;

/** A clock that is further off than this is wrong, and not merely unadjusted. */
export const WRONG_CLOCK_MS = 10_000;

/** The agent saves the master's time with each write of its state. */
export interface SavedTime {
  readonly masterMs: number;
  readonly boot: Boot | undefined;
  /** A time that was a guess comes with the runs that shared it, and the last time that was sure. */
  readonly guess?: { readonly runs: readonly string[]; readonly sureMs: number };
}

const MAX_GUESSING_RUNS = 100;

/** This clock carries the master's wall clock on by this machine's monotonic one. */
export class MasterTime {
  /** It is false while the time rests on this machine's wall clock, which may be wrong. */
  confirmed: boolean;
  readonly startMs: number;
  /** These runs have counted by one and the same time, and so have the same error. */
  readonly runs: readonly string[];
  /** `startRequest` read this time for the request that is being counted. */
  requestMs = 0;

  private offsetMs: number;
  /** This machine's wall clock jumped so far ahead while the agent was not running. */
  private jumpMs: number;
  private readonly sureMs: number;
  private readonly startedAtMs: number;
  private hasHeard = false;
  private behindSinceMs: number | undefined;

  /**
   * Until a master is heard, the time goes on from the saved one by the machine's uptime. After a
   * reboot it comes from the wall clock and `skewMs`, but is never earlier than the last sure time.
   */
  constructor(
    private readonly clock: Clock,
    skewMs: number,
    saved?: SavedTime,
    { run = '', log }: { run?: string; log?: Logger } = {},
  ) {
    const byWallMs = clock.wallMs() + skewMs;
    const boot = clock.boot?.();
    const sinceMs = boot && boot.id === saved?.boot?.id ? boot.uptimeMs - saved.boot.uptimeMs : -1;
    const sameBoot = sinceMs >= 0 ? saved : undefined;
    this.sureMs = saved?.guess?.sureMs ?? saved?.masterMs ?? 0;
    this.startMs = sameBoot ? sameBoot.masterMs + sinceMs : Math.max(byWallMs, this.sureMs);
    this.startedAtMs = clock.monotonicMs();
    this.offsetMs = this.startMs - this.startedAtMs;
    this.jumpMs = byWallMs - this.startMs;
    this.runs = [...(sameBoot?.guess?.runs ?? []), run].slice(-MAX_GUESSING_RUNS);
    // A virtual machine that was paused has an uptime that is behind, and a wall clock that is right.
    this.confirmed = sameBoot !== undefined && !sameBoot.guess && this.jumpMs < WRONG_CLOCK_MS;
    if (Math.abs(this.jumpMs) < WRONG_CLOCK_MS) return;
    log?.warn(
      `this machine's clock has jumped ${describeOffset(this.jumpMs)} since the agent last ran; ` +
        `until the master says otherwise, the time is taken to be ${isoTime(this.startMs)}`,
    );
  }

  toSave(): SavedTime {
    const guess = this.confirmed ? undefined : { runs: this.runs, sureMs: this.sureMs };
    return { masterMs: Math.floor(this.nowMs()), boot: this.clock.boot?.(), guess };
  }

  /** A log line from before a jump of the wall clock seems older than it is, by that jump. */
  trueAgeMs(wallAgeMs: number): number {
    const ageAtStartMs = wallAgeMs - (this.clock.monotonicMs() - this.startedAtMs);
    const predatesJump = this.jumpMs >= WRONG_CLOCK_MS && ageAtStartMs >= this.jumpMs;
    return predatesJump ? wallAgeMs - this.jumpMs : wallAgeMs;
  }

  /** The first reading on a link is taken as it is, since it may come from another server. */
  sync(masterMs: number, first = false): void {
    const nowMs = this.clock.monotonicMs();
    const behindMs = nowMs + this.offsetMs - masterMs;
    if (!this.confirmed) this.jumpMs += behindMs;
    this.behindSinceMs =
      !first && behindMs > SET_BACK_MS ? (this.behindSinceMs ?? nowMs) : undefined;
    const setBack = nowMs - (this.behindSinceMs ?? nowMs) >= SET_BACK_PROOF_MS;
    // A server that is a moment behind the last must not reopen a window, and so end every grant.
    const slightly = this.hasHeard && behindMs <= SET_BACK_MS;
    const floorMs = slightly ? this.quarter() * QUARTER_MS + 1 : 0;
    if (first || behindMs < 0 || setBack) this.offsetMs = Math.max(masterMs, floorMs) - nowMs;
    this.hasHeard = this.confirmed = true;
  }

  /** The reading that comes once a second also slows a local clock that runs fast. */
  syncAndSlew(masterMs: number): void {
    this.offsetMs -= SLEW_MS;
    this.sync(masterMs);
  }

  nowMs(): number {
    return this.clock.monotonicMs() + this.offsetMs;
  }

  quarter(): number {
    return quarterAt(this.nowMs());
  }

  /** This returns the quarter, and keeps the time for the rows that the request's bytes go to. */
  startRequest(): number {
    return quarterAt((this.requestMs = this.nowMs()));
  }

  skewMs(): number {
    return Math.round(this.nowMs() - this.clock.wallMs());
  }
}

export function describeOffset(aheadMs: number): string {
  return `${Math.round(Math.abs(aheadMs) / 1000)} s ${aheadMs > 0 ? 'ahead' : 'behind'}`;
}
