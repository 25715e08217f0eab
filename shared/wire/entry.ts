// A journal holds these entries. Each counts once, in any order, by whichever server it arrives.
import * as v from 'valibot';
import { quarterAt } from '../calendar.js';
import * as field from './fields.js';
import { records, type Records } from './records.js';

export const MAX_NOTE_LENGTH = 500;

const common = {
  ...field.identity,
  /** The caller chooses the id, so that a retry counts once even on another server. */
  id: field.name,
  atMs: field.wallMs,
  unit: field.unit,
  uid: field.uid,
  /** The audit shows who asked and why. */
  actor: field.name,
  token: v.optional(field.name),
  note: v.pipe(v.string(), v.maxLength(MAX_NOTE_LENGTH)),
};

const topup = v.object({
  type: v.literal('topup'),
  ...common,
  window: field.window,
  bytes: field.count,
});

/** A reset forgives all that moved before `atMs`. */
const reset = v.object({
  type: v.literal('reset'),
  ...common,
  /** Each window had been charged this much before that moment. */
  forgiven: v.object({ month: field.sum, day: field.sum, quarter: field.sum }),
  /** The reset is written again under its id, because bytes from before it were reported late. */
  amended: v.optional(v.boolean()),
});

export const storedAdjustment = v.variant('type', [topup, reset]);
export const storedEntry = v.variant('type', [field.report, storedAdjustment, records]);

export type Topup = v.InferOutput<typeof topup>;
export type Reset = v.InferOutput<typeof reset>;
/** An undo takes back the top-up or reset whose id is `undoes`. Its own id is `undoId(undoes)`. */
export type Undo = Omit<Topup, 'type' | 'window' | 'bytes'> & { type: 'undo'; undoes: string };
export type Adjustment = Topup | Reset | Undo;
export type Entry = field.Report | Adjustment | Records;
export type StoredAdjustment = v.InferOutput<typeof storedAdjustment>;
export type StoredEntry = v.InferOutput<typeof storedEntry>;

/** Whatever takes in entries has a handler for each way in which one can apply. */
export interface EntryHandlers {
  /** A report adds usage. */
  report(report: field.Report): void;
  /** An adjustment changes what one counter has left, and is stored under its id. */
  adjustment(adjustment: Adjustment): void;
  /** Records are merged into accounts, plans, tokens and the audit. */
  records(entry: Records): void;
}

/** A new type of entry fails the type check here, until it is told how it applies. */
export function applyEntry(entry: Entry, handlers: EntryHandlers): void {
  switch (entry.type) {
    case 'report':
      return handlers.report(entry);
    case 'topup':
    case 'reset':
    case 'undo':
      return handlers.adjustment(entry);
    case 'records':
      return handlers.records(entry);
    default:
      return entry satisfies never;
  }
}

export const UNDO_PREFIX = 'undo:';

export function undoId(id: string): string {
  return UNDO_PREFIX + id;
}

/**
 * This returns an entry as it is stored and sent. An undo is a top-up of no bytes there, so that a
 * server of 0.2.0 keeps it and passes it on, and applies it once that server is upgraded.
 */
export function encodeEntry(entry: Entry): string {
  if (entry.type !== 'undo') return JSON.stringify(entry);
  return JSON.stringify({ ...entry, type: 'topup', window: 'month', bytes: 0, undoes: undefined });
}

export function fromStored(stored: StoredEntry): Entry {
  if (stored.type !== 'topup' || stored.bytes > 0 || !stored.id.startsWith(UNDO_PREFIX)) {
    return stored;
  }
  const { run, seq, id, atMs, unit, uid, actor, token, note } = stored;
  const undoes = id.slice(UNDO_PREFIX.length);
  return { type: 'undo', run, seq, id, atMs, unit, uid, actor, token, note, undoes };
}

export function decodeEntry<Kind extends Entry = Entry>(body: string): Kind {
  return fromStored(JSON.parse(body) as StoredEntry) as Kind;
}

/**
 * This chooses between two adjustments with one id, in the same way on every server. Of a request
 * that two servers took during a split the earlier holds, and of a reset's amendments the fullest.
 */
export function supersedes(one: Adjustment, other: Adjustment): boolean {
  const rank = (each: Adjustment): number[] =>
    each.type === 'reset' ? [each.atMs, -each.forgiven.month] : [each.atMs, 0];
  const [ours, theirs] = [rank(one), rank(other)];
  const difference = ours[0]! - theirs[0]! || ours[1]! - theirs[1]!;
  if (difference !== 0) return difference < 0;
  return one.run === other.run ? one.seq < other.seq : one.run < other.run;
}

export function newestQuarterOf(entry: Entry): number {
  if (entry.type !== 'report') return quarterAt(entry.atMs);
  return entry.usage.reduce((newest, { quarter }) => Math.max(newest, quarter), 0);
}
