// Every message between servers. Each server dials every other and feeds it over that link, so
// one pair has two links, and on each the dialled side only replies.
import * as v from 'valibot';
import { adjustment, entry } from './entry.js';
import * as field from './fields.js';

const ranges = v.pipe(
  v.array(field.count),
  v.check(
    (numbers) => numbers.length % 2 === 0 && numbers.every((n, i) => n >= (numbers[i - 1] ?? 0)),
    'expected pairs of numbers in order',
  ),
);
const runs = field.rows(v.tuple([field.name, ranges]));

const status = v.object({
  type: v.literal('status'),
  run: field.name,
  /** It has agents or, with etcd, the lease. */
  serving: v.boolean(),
  ready: v.boolean(),
  adminPort: field.count,
  /** What all servers should have alike. */
  settings: v.object({
    rules: field.name,
    zones: field.name,
    timezone: field.name,
    count: field.name,
    election: field.name,
    wildcard_scope: v.optional(field.name),
  }),
  agents: field.rows(v.object({ name: field.name, linked: v.boolean() })),
});

/** Span, start, UID, unit, down, up. */
const usageRow = v.tuple([field.count, field.quarter, field.uid, field.unit, field.sum, field.sum]);

export const toFollower = v.variant('type', [
  status,
  entry,
  /** With `begin` and `end`, the bounds of a full list of one agent's holdings. */
  v.object({
    type: v.literal('holdings'),
    agent: field.name,
    begin: v.boolean(),
    end: v.boolean(),
    items: field.rows(v.tuple([field.unit, field.uid, field.count, field.quarter])),
  }),
  /** Asks for `heard` and `stored`. With `complete`, the sender is keeping nothing back. */
  v.object({ type: v.literal('mark'), mark: field.count, complete: v.boolean() }),
  /** A piece of the set of entries that the next `offer` or `reconcile` speaks of. */
  v.object({ type: v.literal('runs'), runs }),
  /** The follower should have all of those. If not, it ends the link, and the feed starts afresh. */
  v.object({ type: v.literal('reconcile') }),
  /** The follower lacks entries that have left the journal. A snapshot would hold those. */
  v.object({ type: v.literal('offer'), timezone: field.name }),
  v.object({
    type: v.literal('snapshot'),
    usage: field.rows(usageRow),
    adjustments: field.rows(adjustment),
    last: v.boolean(),
  }),
]);

export const fromFollower = v.variant('type', [
  /** Entries that are on its disk. The first of these messages list them all. */
  v.object({ type: v.literal('have'), runs }),
  /** Follows that first list. */
  v.object({ type: v.literal('start'), run: field.name, store: field.name }),
  v.object({ type: v.literal('heard'), mark: field.count }),
  v.object({ type: v.literal('stored'), mark: field.count }),
  v.object({ type: v.literal('verdict'), accepted: v.boolean() }),
]);

export type ToFollower = v.InferOutput<typeof toFollower>;
export type FromFollower = v.InferOutput<typeof fromFollower>;
export type PeerStatus = v.InferOutput<typeof status>;
export type HoldingsMessage = Extract<ToFollower, { type: 'holdings' }>;
export type SnapshotPage = Extract<ToFollower, { type: 'snapshot' }>;
export type UsageRow = v.InferOutput<typeof usageRow>;
