import { ANY, canonicalHost, splitPattern } from '../../rules/dst.js';
import type { RuleSet } from '../../rules/rule-set.js';
import { Calendar, type PerWindow, quarterAt, QUARTERS_A_DAY } from '../../shared/calendar.js';
import { Failure } from '../../shared/failure.js';
import { detached } from '../../shared/text/words.js';
import { chargedBytes, type Count } from '../../shared/zone.js';
import { ProgressLine } from '../progress.js';
import { TimeOrder } from './time-order.js';
import type { TrafficSink } from './traffic.js';
import { type Route, Trial, WindowSums } from './trial.js';

export const MAX_STREAMS = 1_000_000;
const MAX_CACHED_HOSTS = 65_536;
const MAX_CACHED_HOST_LENGTH = 300;
const MAX_TIMELINE_STEPS = 200;
const RECORDS_BETWEEN_PROGRESS = 16_384;

export interface Settings {
  readonly timezone: string;
  readonly count: Count;
}

/** The sums are what the user asked for on all sites, whatever the rules would have refused. */
export class User extends WindowSums {
  readonly peak: PerWindow<number> = { month: 0, day: 0, quarter: 0 };
  streams: readonly Stream[] = [];

  constructor(readonly uid: string) {
    super();
  }
}

/** A stream is one user's traffic to the DSTs that match the same patterns. */
export interface Stream {
  readonly user: User;
  /** There is one route for each trial. */
  readonly routes: readonly Route[];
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

/** This gives the number of each UID's stream. */
type StreamNumbers = Map<string, number>;

/** A replay takes traffic in any order, and then runs it by time through one trial a rule set. */
export class Replay {
  readonly calendar: Calendar;
  readonly trials: readonly Trial[];
  readonly users = new Map<string, User>();
  firstMs = Infinity;
  lastMs = -Infinity;
  private readonly order = new TimeOrder();
  private readonly streams: Stream[] = [];
  private readonly byPatterns = new Map<string, StreamNumbers>();
  private readonly hosts = new Map<string, { canonical: string; numbers: StreamNumbers }>();
  private readonly mayMatch: (path: string) => boolean;

  constructor(
    ruleSets: readonly RuleSet[],
    readonly settings: Settings,
  ) {
    this.calendar = new Calendar(settings.timezone);
    this.mayMatch = pathFilter(ruleSets.flatMap(patternsOf));
    this.trials = ruleSets.map((rules) => new Trial(rules, this.calendar, settings.count));
  }

  readonly add: TrafficSink = ({ atMs, uid, dst, down, up }) => {
    const numbers = this.streamsTo(dst);
    const number = numbers.get(uid) ?? this.addStream(numbers, uid, dst);
    this.order.add(atMs, number, down, up);
    if (atMs < this.firstMs) this.firstMs = atMs;
    if (atMs > this.lastMs) this.lastMs = atMs;
  };

  /** This is called once, after the last traffic was added. */
  run(): Timeline {
    const { calendar, trials, streams, order } = this;
    const { count } = this.settings;
    const timeline = this.emptyTimeline();
    const progress = new ProgressLine();
    let done = 0;
    order.drain((atMs, number, down, up) => {
      const stream = streams[number]!;
      const { user, routes } = stream;
      const quarter = quarterAt(atMs);
      const step = Math.floor((quarter - timeline.start) / timeline.stepQuarters);
      stream.down += down;
      stream.up += up;
      timeline.bytes[step]! += down + up;
      user.moveTo(quarter, calendar);
      user.add(chargedBytes(count, down, up));
      const { peak } = user;
      if (user.month > peak.month) peak.month = user.month;
      if (user.day > peak.day) peak.day = user.day;
      if (user.quarter > peak.quarter) peak.quarter = user.quarter;
      for (let i = 0; i < trials.length; i++) {
        timeline.refused[i]![step]! += trials[i]!.move(routes[i]!, atMs, quarter, down, up);
      }
      if (++done % RECORDS_BETWEEN_PROGRESS === 0) progress.show('replaying', done / order.size);
    });
    progress.clear();
    return timeline;
  }

  /** A log may have a new path in each line, which would only churn a cache of whole DSTs. */
  private streamsTo(dst: string): StreamNumbers {
    const slash = dst.indexOf('/');
    const written = slash < 0 ? dst : dst.slice(0, slash);
    let host = this.hosts.get(written);
    if (!host) {
      if (this.hosts.size >= MAX_CACHED_HOSTS) this.hosts.clear();
      const copy = detached(written);
      const canonical = canonicalHost(copy);
      host = { canonical, numbers: this.streamsMatching(canonical, '') };
      if (copy.length <= MAX_CACHED_HOST_LENGTH) this.hosts.set(copy, host);
    }
    const path = slash < 0 ? '' : dst.slice(slash);
    return path && this.mayMatch(path) ? this.streamsMatching(host.canonical, path) : host.numbers;
  }

  private streamsMatching(host: string, path: string): StreamNumbers {
    let key = '';
    for (const { rules } of this.trials) {
      for (const pattern of rules.patternsMatching(host, path)) key += `${pattern}\n`;
      key += '\n';
    }
    let numbers = this.byPatterns.get(key);
    if (!numbers) this.byPatterns.set(detached(key), (numbers = new Map<string, number>()));
    return numbers;
  }

  private addStream(numbers: StreamNumbers, uid: string, dst: string): number {
    if (this.streams.length >= MAX_STREAMS) {
      throw new Failure(
        `the input has more than ${MAX_STREAMS.toLocaleString('en')} pairs of a user and a unit; replay a part of it, or group IPv6 clients with --uid ip/64`,
      );
    }
    const user = this.users.get(uid) ?? new User(detached(uid));
    const routes = this.trials.map((trial) => trial.routeOf(user.uid, dst));
    const stream = { user, routes, down: 0, up: 0 };
    user.streams = user.streams.concat(stream);
    this.users.set(user.uid, user);
    numbers.set(user.uid, this.streams.length);
    return this.streams.push(stream) - 1;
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
