import type { Decision } from '../../rules/decision.js';
import { ANY, canonicalHost, splitPattern } from '../../rules/dst.js';
import type { RuleSet } from '../../rules/rule-set.js';
import {
  Calendar,
  type PerWindow,
  perWindow,
  quarterAt,
  QUARTERS_A_DAY,
  WINDOWS,
} from '../../shared/calendar.js';
import { CounterIndex } from '../../shared/columns/counter-index.js';
import { NO_ROW, withRoom } from '../../shared/columns/rows.js';
import { Failure } from '../../shared/failure.js';
import { detached } from '../../shared/text/words.js';
import { chargedBytes, type Count } from '../../shared/zone.js';
import { ProgressLine } from '../progress.js';
import { TimeOrder } from './time-order.js';
import type { TrafficSink } from './traffic.js';
import { Trial } from './trial.js';
import { WindowSums } from './window-sums.js';

export const MAX_STREAMS = 1_000_000;
const MAX_CACHED_HOSTS = 65_536;
const MAX_CACHED_HOST_LENGTH = 300;
const MAX_TIMELINE_STEPS = 200;
const RECORDS_BETWEEN_PROGRESS = 16_384;

export interface Settings {
  readonly timezone: string;
  readonly count: Count;
}

export interface User {
  readonly uid: string;
  /** This is the user's row in the replay's sums. */
  readonly row: number;
  /** A peak is of what the user asked for on all sites, whatever the rules would have refused. */
  peak: PerWindow<number>;
  streams: readonly Stream[];
}

/** A stream is one user's traffic to the DSTs that match the same patterns. */
export interface Stream {
  /** These are its units by the first rule set. */
  readonly units: Decision['units'];
  down: number;
  up: number;
}

/** The traffic is summed in equal steps of time, which begin at the quarter `start`. */
export interface Timeline {
  readonly start: number;
  readonly stepQuarters: number;
  readonly bytes: number[];
  /** There is one list for each trial. */
  readonly refused: number[][];
}

/** All DSTs that match the same patterns are decided alike, so one of them stands for all. */
interface DstGroup {
  readonly patterns: string;
  readonly dst: string;
}

/** Sums are unknown until the replay has run. With 0, V8 would then have to rebuild each object. */
const UNKNOWN = NaN;
const NO_PEAK = perWindow(() => UNKNOWN);

/** A replay takes traffic in any order, and then runs it by time through one trial a rule set. */
export class Replay {
  readonly calendar: Calendar;
  readonly trials: readonly Trial[];
  readonly users = new Map<string, User>();
  firstMs = Infinity;
  lastMs = -Infinity;
  private readonly order = new TimeOrder();
  readonly streams: Stream[] = [];
  /** This numbers the streams by their patterns and UID. Each trial has a route of the same number. */
  private readonly numbers = new CounterIndex();
  private userOfStream = new Int32Array(0);
  private readonly sums: WindowSums;
  private readonly hosts = new Map<string, { canonical: string; group: DstGroup }>();
  private readonly groups = new Map<string, DstGroup>();
  private readonly mayMatch: (path: string) => boolean;

  constructor(
    ruleSets: readonly RuleSet[],
    readonly settings: Settings,
  ) {
    this.calendar = new Calendar(settings.timezone);
    this.sums = new WindowSums(this.calendar);
    this.mayMatch = pathFilter(ruleSets.flatMap(patternsOf));
    this.trials = ruleSets.map((rules) => new Trial(rules, this.calendar, settings.count));
  }

  readonly add: TrafficSink = ({ atMs, uid, dst, down, up }) => {
    const group = this.groupOf(dst);
    let number = this.numbers.find(group.patterns, uid);
    if (number === NO_ROW) number = this.addStream(group, uid);
    this.order.add(atMs, number, down, up);
    if (atMs < this.firstMs) this.firstMs = atMs;
    if (atMs > this.lastMs) this.lastMs = atMs;
  };

  /** This is called once, after the last traffic was added. */
  run(): Timeline {
    const { trials, order, sums, userOfStream } = this;
    const { count } = this.settings;
    const timeline = this.emptyTimeline();
    const progress = new ProgressLine();
    const moved = new Float64Array(2 * this.streams.length);
    const peaks = new Float64Array(WINDOWS.length * this.users.size);
    let done = 0;
    order.drain((atMs, number, down, up) => {
      const user = userOfStream[number]!;
      const quarter = quarterAt(atMs);
      const step = Math.floor((quarter - timeline.start) / timeline.stepQuarters);
      moved[2 * number]! += down;
      moved[2 * number + 1]! += up;
      timeline.bytes[step]! += down + up;
      sums.moveTo(user, quarter);
      sums.add(user, chargedBytes(count, down, up));
      for (let i = 0, at = WINDOWS.length * user; i < WINDOWS.length; i++, at++) {
        peaks[at] = Math.max(peaks[at]!, sums.in(user, WINDOWS[i]!));
      }
      for (let i = 0; i < trials.length; i++) {
        timeline.refused[i]![step]! += trials[i]!.move(number, atMs, quarter, down, up);
      }
      if (++done % RECORDS_BETWEEN_PROGRESS === 0) progress.show('replaying', done / order.size);
    });
    progress.clear();
    this.streams.forEach((stream, number) => {
      stream.down = moved[2 * number]!;
      stream.up = moved[2 * number + 1]!;
    });
    for (const user of this.users.values())
      user.peak = perWindow((_, place) => peaks[WINDOWS.length * user.row + place]!);
    return timeline;
  }

  /** A log may have a new path in each line, which would only churn a cache of whole DSTs. */
  private groupOf(dst: string): DstGroup {
    const slash = dst.indexOf('/');
    const written = slash < 0 ? dst : dst.slice(0, slash);
    let host = this.hosts.get(written);
    if (!host) {
      if (this.hosts.size >= MAX_CACHED_HOSTS) this.hosts.clear();
      const copy = detached(written);
      const canonical = canonicalHost(copy);
      host = { canonical, group: this.groupMatching(canonical, '', copy) };
      if (copy.length <= MAX_CACHED_HOST_LENGTH) this.hosts.set(copy, host);
    }
    const path = slash < 0 ? '' : dst.slice(slash);
    return path && this.mayMatch(path) ? this.groupMatching(host.canonical, path, dst) : host.group;
  }

  private groupMatching(host: string, path: string, dst: string): DstGroup {
    let key = '';
    for (const { rules } of this.trials) {
      for (const pattern of rules.patternsMatching(host, path)) key += `${pattern}\n`;
      key += '\n';
    }
    let group = this.groups.get(key);
    if (!group) {
      group = { patterns: detached(key), dst: detached(dst) };
      this.groups.set(group.patterns, group);
    }
    return group;
  }

  private addStream({ patterns, dst }: DstGroup, uid: string): number {
    if (this.streams.length >= MAX_STREAMS) {
      throw new Failure(
        `the input has more than ${MAX_STREAMS.toLocaleString('en')} pairs of a user and a unit; replay a part of it, or group IPv6 clients with --uid ip/64`,
      );
    }
    let user = this.users.get(uid);
    if (!user) {
      user = { uid: detached(uid), row: this.sums.addRow(), peak: NO_PEAK, streams: [] };
      this.users.set(user.uid, user);
    }
    const number = this.numbers.add(patterns, uid);
    const decisions = this.trials.map((trial) => trial.addRoute(user.uid, dst));
    const stream = { units: decisions[0]!.units, down: UNKNOWN, up: UNKNOWN };
    this.streams.push(stream);
    user.streams = user.streams.concat(stream);
    this.userOfStream = withRoom(this.userOfStream, number + 1);
    this.userOfStream[number] = user.row;
    return number;
  }

  private emptyTimeline(): Timeline {
    const [first = 0, last = -1] =
      this.order.size > 0 ? [quarterAt(this.firstMs), quarterAt(this.lastMs)] : [];
    const least = (last - first + 1) / MAX_TIMELINE_STEPS;
    const stepQuarters =
      [1, 4, 24].find((quarters) => quarters >= least) ??
      QUARTERS_A_DAY * Math.ceil(least / QUARTERS_A_DAY);
    const start = first - ((first - this.calendar.windowsAt(first).day.start) % stepQuarters);
    const zeros = (): number[] =>
      Array<number>(Math.floor((last - start) / stepQuarters) + 1).fill(0);
    return { start, stepQuarters, bytes: zeros(), refused: this.trials.map(zeros) };
  }
}

export function patternsOf({ rules }: RuleSet): string[] {
  const patterns = [...rules.siteRules.map(({ dst }) => dst), ...rules.ownPatterns];
  return patterns.filter((pattern) => pattern !== ANY);
}

/**
 * The result is false only for a path that adds no match to those of its host. Most patterns are
 * like `*.example`, which a path can match only by ending as they do.
 */
function pathFilter(patterns: readonly string[]): (path: string) => boolean {
  const endingOf = (text: string): number =>
    (text.charCodeAt(text.length - 2) << 8) ^ text.charCodeAt(text.length - 1);
  const endings = new Set<number>();
  for (const { stem, openStart, openEnd } of patterns.map(splitPattern)) {
    if (stem.includes('/') || (openStart && (openEnd || stem.length < 2))) return () => true;
    if (openStart) endings.add(endingOf(stem));
  }
  return (path) => endings.has(endingOf(path));
}
