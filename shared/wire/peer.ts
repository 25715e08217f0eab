// These are all messages between servers. Each server dials every other and sends over that link,
// so one pair has two links, and on each the dialled side only replies.
import * as v from 'valibot';
import type { EarlierZones } from '../calendar.js';
import { storedAdjustment, storedEntry } from './entry.js';
import * as field from './fields.js';
import { record } from './records.js';

const ranges = v.pipe(
  v.array(field.count),
  v.check(
    (numbers) => numbers.length % 2 === 0 && numbers.every((n, i) => n >= (numbers[i - 1] ?? 0)),
    'expected pairs of numbers in order',
  ),
);
/** Each row has a run, its sequence numbers, and the latest quarter of its entries, if known. */
const runs = field.rows(v.tuple([field.name, ranges, v.nullish(field.quarter)]));
/** Reports from before this quarter count as applied, and their runs may be forgotten. */
const horizon = v.optional(field.quarter);

const earlierZones = v.pipe(
  field.rows(v.tuple([field.wholeNumber, field.name])),
  v.transform((list): EarlierZones => list),
);

export const MAX_AGENT_RECORDS = 2000;

/** Of two records with one name, the one with the higher version holds. */
const agentRecord = v.object({
  name: field.name,
  version: field.count,
  /** It is false once the agent has stopped with everything reported, or has been retired. */
  mayOwe: v.boolean(),
  lastContactMs: field.wallMs,
  /** The ledger has every byte that moved at this agent before this time. */
  completeThroughMs: v.nullable(field.wallMs),
  /** Among many masters, `completeThroughMs` holds for this one's partitions, and this for all. */
  storedThroughMs: v.optional(v.nullable(field.wallMs)),
  state: v.optional(field.stateVersion),
  /** The agent's latest link came from this address, and named this version of Weir. */
  address: v.optional(field.name),
  release: v.optional(field.name),
  /** The record is that of a further worker of the agent with this name. */
  workerOf: v.optional(field.name),
});

/** This tells of a webhook event that waits for the receiver or, without `waiting`, was delivered. */
const sharedEvent = v.object({
  id: v.pipe(v.string(), v.regex(/^[\da-f]{32}$/)),
  waiting: v.optional(v.object({ atMs: field.wallMs, body: v.string() })),
});

const status = v.object({
  type: v.literal('status'),
  run: field.name,
  /** A server is serving while it has agents or, with etcd, the lease. */
  serving: v.boolean(),
  ready: v.boolean(),
  adminPort: field.count,
  /** All servers should have the same settings. */
  settings: v.object({
    rules: field.name,
    zones: field.name,
    timezone: field.name,
    count: field.name,
    election: field.name,
    wildcard_scope: v.optional(field.name),
    accounts_required: v.optional(field.name),
  }),
  agents: field.rows(v.object({ name: field.name, linked: v.boolean() })),
  earlierZones: v.optional(earlierZones),
  /** The server understands these things, which release 0.2.0 does not. */
  features: v.optional(field.rows(field.name)),
  /** The roster is sent now and then, and only to a follower that has the reports that it covers. */
  roster: v.optional(v.pipe(v.array(agentRecord), v.maxLength(MAX_AGENT_RECORDS))),
  /** These webhook events have changed since the last status on this link. */
  events: v.optional(field.rows(sharedEvent)),
});

/** A row has span, start, UID, unit, down, up and charged. Servers of 0.2.0 leave out the last. */
const usageRow = v.tuple([
  field.count,
  field.quarter,
  field.uid,
  field.unit,
  field.sum,
  field.sum,
  v.optional(field.sum),
]);

/** A row has counter, span, start, agent, down, up, charged, and the time of the last byte. */
const accountUsageRow = v.tuple([
  field.uid,
  field.count,
  field.quarter,
  field.name,
  field.sum,
  field.sum,
  field.sum,
  field.wallMs,
]);

export const toFollower = v.variant('type', [
  status,
  storedEntry,
  /** `begin` and `end` enclose a full list of one agent's holdings. */
  v.object({
    type: v.literal('holdings'),
    agent: field.name,
    begin: v.boolean(),
    end: v.boolean(),
    items: field.rows(v.tuple([field.unit, field.uid, field.count, field.quarter])),
  }),
  /** A mark asks for `heard` and `stored`. With `complete`, the sender is keeping nothing back. */
  v.object({ type: v.literal('mark'), mark: field.count, complete: v.boolean() }),
  /** This is a piece of the set of entries that the next `offer` or `reconcile` refers to. */
  v.object({ type: v.literal('runs'), runs }),
  /**
   * A follower that lacks any entry of the preceding `runs` ends the link, so that sending
   * restarts.
   */
  v.object({ type: v.literal('reconcile') }),
  /** The follower lacks entries that have left the journal. A snapshot would hold those. */
  v.object({
    type: v.literal('offer'),
    timezone: field.name,
    earlierZones: v.optional(earlierZones),
    horizon,
  }),
  v.object({
    type: v.literal('snapshot'),
    usage: field.rows(usageRow),
    adjustments: field.rows(storedAdjustment),
    records: v.optional(field.rows(record)),
    accountUsage: v.optional(field.rows(accountUsageRow)),
    last: v.boolean(),
  }),
]);

export const fromFollower = v.variant('type', [
  /** These entries are on the follower's disk. The first such messages on a link list them all. */
  v.object({ type: v.literal('have'), runs, horizon }),
  /** The follower sends this once it has listed all its entries. */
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
export type SharedEvent = v.InferOutput<typeof sharedEvent>;
export type UsageRow = v.InferOutput<typeof usageRow>;
export type AccountUsageRow = v.InferOutput<typeof accountUsageRow>;
export type AgentRecord = v.InferOutput<typeof agentRecord>;
export type ListedRun = v.InferOutput<typeof runs>[number];

/** Records hold the hashes of passwords and tokens, and the addresses of customers' pages. */
export function holdsAccounts(message: ToFollower): boolean {
  return (message.type === 'records' || message.type === 'snapshot') && !!message.records?.length;
}
