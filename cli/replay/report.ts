import type { Limit } from '../../rules/decision.js';
import { isoTime, type PerWindow, type WindowName } from '../../shared/calendar.js';
import { getOrAdd } from '../../shared/collections.js';
import { kindOf } from '../../shared/uid.js';
import { Peaks } from './percentiles.js';
import type { Replay, Settings, Stream, Timeline, User } from './replay.js';
import type { Hit, Trial } from './trial.js';

/** These are the bytes that were refused, slowed by `exhausted=`, and past a shadow limit. */
export interface Effects {
  readonly refused: number;
  readonly slowed: number;
  readonly shadow: number;
}

export interface ShownHit {
  readonly line: number;
  readonly effect: Limit['effect'];
  /** These three are null for a DENY. */
  readonly unit: string | null;
  readonly scope: 'user' | 'total' | null;
  readonly window: WindowName | null;
  readonly bytes: number;
  readonly first: string;
  readonly last: string;
}

export interface UserOutcome extends Effects {
  /** The earliest comes first. */
  readonly hits: readonly ShownHit[];
}

interface Moved {
  down: number;
  up: number;
}

export interface UserRow extends Moved, UserOutcome {
  readonly uid: string;
  readonly peak: PerWindow<number>;
  readonly units: readonly ({ unit: string } & Moved)[];
  readonly against?: UserOutcome;
}

export interface RuleRow {
  readonly line: number;
  readonly text: string;
  readonly effect: Limit['effect'];
  users: number;
  bytes: number;
}

/** This is what one rules file did to everyone. */
export interface Outcome extends Effects {
  readonly file: string;
  readonly refused_users: number;
  readonly rules: readonly RuleRow[];
}

/** The report is what every output shows. Rows are made as they are read, as there may be a million. */
export class Report {
  readonly settings: Settings;
  readonly timeline: Timeline;
  readonly peaks: Peaks;
  /** The second, if any, is that of `--against`. */
  readonly outcomes: readonly Outcome[];
  readonly total: Moved;
  /** It is undefined when there was no traffic. */
  readonly span: { readonly firstMs: number; readonly lastMs: number } | undefined;
  private readonly heaviestFirst: readonly User[];

  /** This runs the replay. `files` names the rule set of each trial. */
  constructor(
    private readonly replay: Replay,
    files: readonly string[],
  ) {
    const { settings, users, trials, firstMs, lastMs } = replay;
    this.settings = settings;
    this.timeline = replay.run();
    this.span = users.size > 0 ? { firstMs, lastMs } : undefined;
    this.heaviestFirst = [...users.values()]
      .map((user) => ({ user, bytes: bytesOf(user) }))
      .sort((a, b) => b.bytes - a.bytes || (a.user.uid < b.user.uid ? -1 : 1))
      .map(({ user }) => user);
    this.peaks = new Peaks(this.heaviestFirst.map((user) => user.peak));
    this.total = movedIn(replay.streams);
    this.outcomes = trials.map((trial, i) => outcomeOf(trial, files[i]!));
  }

  get userCount(): number {
    return this.heaviestFirst.length;
  }

  /** The heaviest user comes first. */
  *users(): Generator<UserRow> {
    for (const user of this.heaviestFirst) yield this.rowOf(user);
  }

  /** These are the users whom a rule of either file touched. The heaviest comes first. */
  *touchedUsers(): Generator<UserRow> {
    for (const user of this.heaviestFirst) {
      if (this.replay.trials.some((trial) => trial.hitsByUid.has(user.uid))) yield this.rowOf(user);
    }
  }

  units(): UserRow['units'] {
    return unitsOf(this.replay.streams);
  }

  private rowOf({ uid, streams, peak }: User): UserRow {
    const [outcome, against] = this.replay.trials.map(({ hitsByUid }): UserOutcome => {
      const hits = hitsByUid.get(uid) ?? [];
      const { refused, slowed, shadow } = effectsOf(hits);
      return { refused, slowed, shadow, hits: hits.map(shownHit) };
    });
    const { down, up } = movedIn(streams);
    const { refused, slowed, shadow, hits } = outcome!;
    return { uid, down, up, refused, slowed, shadow, hits, peak, units: unitsOf(streams), against };
  }
}

function bytesOf({ streams }: User): number {
  const { down, up } = movedIn(streams);
  return down + up;
}

function movedIn(streams: readonly Stream[]): Moved {
  const moved = { down: 0, up: 0 };
  for (const stream of streams) add(moved, stream);
  return moved;
}

function add(moved: Moved, { down, up }: Moved): void {
  moved.down += down;
  moved.up += up;
}

function unitsOf(streams: readonly Stream[]): UserRow['units'] {
  const units = new Map<string, { unit: string } & Moved>();
  for (const stream of streams) {
    for (const { unit } of stream.units) {
      const moved = getOrAdd(units, unit, () => ({ unit, down: 0, up: 0 }));
      add(moved, stream);
    }
  }
  return [...units.values()].sort((a, b) => (a.unit < b.unit ? -1 : 1));
}

function effectsOf(hits: readonly Pick<Hit, 'effect' | 'bytes'>[]): Effects {
  const bytes = { refuse: 0, slow: 0, shadow: 0 };
  for (const hit of hits) bytes[hit.effect] += hit.bytes;
  return { refused: bytes.refuse, slowed: bytes.slow, shadow: bytes.shadow };
}

function shownHit({ rule, effect, counter, limit, bytes, firstMs, lastMs }: Hit): ShownHit {
  return {
    line: rule.line,
    effect,
    unit: counter?.unit ?? null,
    scope: counter ? kindOf(counter) : null,
    window: limit?.window ?? null,
    bytes,
    first: isoTime(firstMs),
    last: isoTime(lastMs),
  };
}

function outcomeOf({ hitsByUid }: Trial, file: string): Outcome {
  const rows = new Map<string, RuleRow>();
  let refusedUsers = 0;
  for (const hits of hitsByUid.values()) {
    const touching = new Set<RuleRow>();
    for (const { rule, effect, bytes } of hits) {
      const row = getOrAdd(rows, `${rule.line}:${rule.column}`, () => {
        return { line: rule.line, text: rule.text, effect, users: 0, bytes: 0 };
      });
      row.bytes += bytes;
      touching.add(row);
    }
    for (const row of touching) row.users++;
    if (hits.some(({ effect }) => effect === 'refuse')) refusedUsers++;
  }
  const rules = [...rows.values()].sort((a, b) => b.bytes - a.bytes || a.line - b.line);
  return { file, ...effectsOf(rules), refused_users: refusedUsers, rules };
}
