// These are all messages between an agent and a server. Unknown fields are dropped, so that a later
// release can add some. `unit` and `uid` name a counter, and an empty `uid` is the total.
import * as v from 'valibot';
import type { DayStarts } from '../calendar.js';
import { accountMode, accountsChanged, lookup, memberships } from './accounts.js';
import * as field from './fields.js';
import { fromMember, toMember } from './shares.js';
import { assignment, masterList } from './masters.js';

const counter = { unit: field.unit, uid: field.uid };

const ask = v.object({
  type: v.literal('ask'),
  ...counter,
  bytes: field.count,
  /** A transfer is waiting. Only such an ask is worth a recall from other agents. */
  urgent: v.boolean(),
});

/** A release shrinks a holding. Every released byte that was spent is in an earlier report. */
const release = v.object({
  type: v.literal('release'),
  ...counter,
  bytes: field.count,
  /** The release answers the recall of this round. */
  round: v.optional(field.count),
});

/** An agent that follows `paceMs` lists this among its features. */
export const PACE_FEATURE = 'pace';
export const PACE_MS = { least: 1000, most: 5000 };

export const MAX_WARNINGS = 16;
export const MAX_WARNING_LENGTH = 400;

/** Every byte that moved before `throughMs` is in a report that was sent before this. */
const progress = v.object({
  throughMs: field.wallMs,
  state: field.stateVersion,
  /**
   * One of many masters gets only its own part of each report, so it is also told this: all masters
   * have acknowledged every byte from before this time. It is null until that is known.
   */
  storedMs: v.optional(v.nullable(field.wallMs)),
});

/** A status goes once a second to a master whose welcome had `days`. One of 0.2.0 would refuse it. */
const status = v.object({
  type: v.literal('status'),
  progress: v.optional(progress),
  /** Each warning is a sentence about a front end that is not counting. */
  warnings: v.pipe(
    v.array(v.pipe(v.string(), v.maxLength(MAX_WARNING_LENGTH))),
    v.maxLength(MAX_WARNINGS),
  ),
  /** The agent's own config defines these zones. */
  zones: field.rows(field.count),
});

export const fromAgent = v.variant('type', [
  v.object({
    type: v.literal('hello'),
    /** The agent has a list of servers, and can be sent on to another. */
    listed: v.boolean(),
    /** The link to the server at this place in the list has just broken. */
    lost: v.nullable(field.count),
    digest: v.nullable(field.name),
    /** The agent has been given a list of masters, and wants the one with this id. */
    master: v.optional(field.name),
    /** The agent understands `received`. */
    receipts: v.optional(v.boolean()),
    /** The agent applies these settings, which release 0.2.0 does not know. */
    features: v.optional(field.rows(field.name)),
    /** This is the agent's version of Weir. An agent of 0.2.0 leaves it out. */
    release: v.optional(field.name),
    /** The caller is a further worker of the agent with this name. */
    workerOf: v.optional(field.name),
  }),
  field.report,
  status,
  lookup,
  /** A declaration replaces all that is set aside for this agent. It follows the whole spool. */
  v.object({
    type: v.literal('declare'),
    holdings: field.rows(
      v.object({ ...counter, bytes: field.count, until: v.optional(field.quarter) }),
    ),
    last: v.boolean(),
  }),
  v.object({ type: v.literal('requests'), items: field.rows(v.variant('type', [ask, release])) }),
  /** This goes only to a master whose welcome had `shares`. */
  v.object({ type: v.literal('shares'), body: fromMember }),
  /** The agent is stopping cleanly: everything is reported, and nothing more will be spent. */
  v.object({
    type: v.literal('leave'),
    progress: v.optional(progress),
    mayOwe: v.optional(v.boolean()),
  }),
]);

const optionalCount = v.nullable(field.count);

const grant = v.object({
  type: v.literal('grant'),
  ...counter,
  /** The grant holds only under the terms with this key. */
  terms: v.string(),
  /** 0 answers an ask that was not urgent, when only a recall could find more. */
  bytes: field.count,
  /** The grant may be spent from the quarter `from` up to, and not including, `until`. */
  from: field.quarter,
  until: field.quarter,
  /** This much is neither used nor granted under the month's, day's and quarter's refusing limits. */
  left: v.tuple([optionalCount, optionalCount, optionalCount]),
  /** This is the zone of a spent `exhausted=` limit, or 0. */
  zone: field.count,
});

const spent = v.object({
  type: v.literal('spent'),
  ...counter,
  terms: v.string(),
  window: field.window,
  limitBytes: field.count,
  from: field.quarter,
  until: field.quarter,
  /** The rest is set aside for an agent that does not answer, so it may come back soon. */
  held: v.boolean(),
});

/** A recall takes back the whole holding. With `round` 0, the counter was topped up or reset. */
const recall = v.object({ type: v.literal('recall'), ...counter, round: field.count });

const optionalAmount = v.nullable(v.pipe(v.number(), v.minValue(0)));
const rate = v.object({ down: optionalAmount, up: optionalAmount });
const zone = v.object({
  number: field.count,
  rate,
  rateAfterBytes: field.count,
  userRate: rate,
  totalRate: rate,
  requestsPerSecond: optionalAmount,
  totalRequestsPerSecond: optionalAmount,
  burst: field.count,
  nodelay: v.boolean(),
  connections: optionalCount,
  totalConnections: optionalCount,
  addresses: v.optional(field.count),
  scope: v.optional(v.literal('fleet')),
});

export const POLICY_PART_LENGTH = 256 * 1024;
const MAX_POLICY_PARTS = 512;

/** A policy is all that an agent needs to decide. Its rules text follows in `parts` messages. */
const policy = v.object({
  type: v.literal('policy'),
  digest: field.name,
  timezone: field.name,
  count: field.countMode,
  zones: field.rows(zone),
  parts: v.pipe(field.count, v.minValue(1), v.maxValue(MAX_POLICY_PARTS)),
});

/** The master says when its days start, so that the agent's own time zone data does not matter. */
const days = v.pipe(
  field.rows(
    v.tuple([field.wholeNumber, v.pipe(field.wholeNumber, v.minValue(-96), v.maxValue(96))]),
  ),
  v.minLength(1),
  v.transform((list): DayStarts => list),
);

const welcome = v.object({
  type: v.literal('welcome'),
  nowMs: field.wallMs,
  days: v.optional(days),
  /** The master divides the limits of zones with `scope=fleet`. */
  shares: v.optional(v.boolean()),
  /** This is the last progress that the master has from an agent of this name. */
  progress: v.optional(progress),
  accounts: v.optional(accountMode),
  /** Without this, the master has all counters. */
  assignment: v.optional(assignment),
});

export const toAgent = v.variant('type', [
  welcome,
  memberships,
  accountsChanged,
  /** This may come in place of the welcome, and at any time after it. */
  v.object({ type: v.literal('masters'), ...masterList.entries }),
  /** The master is another server, which has this place and address in the replica list. */
  v.object({
    type: v.literal('redirect'),
    place: field.count,
    host: field.name,
    port: field.count,
  }),
  policy,
  /** Each part is a piece of the rules text, deflated and in base64. */
  v.object({
    type: v.literal('policy-part'),
    data: v.pipe(v.string(), v.maxLength(POLICY_PART_LENGTH)),
  }),
  v.object({
    type: v.literal('time'),
    nowMs: field.wallMs,
    days: v.optional(days),
    /** A master with very many links wants the heartbeats, times and statuses of each only this often. */
    paceMs: v.optional(v.pipe(field.count, v.minValue(PACE_MS.least), v.maxValue(PACE_MS.most))),
  }),
  v.object({ type: v.literal('shares'), body: toMember }),
  v.object({ type: v.literal('ack'), ...field.identity }),
  /** A receipt says that so many reports of this link count, though they may not be on disk yet. */
  v.object({ type: v.literal('received'), reports: field.count }),
  v.object({
    type: v.literal('answers'),
    nowMs: field.wallMs,
    items: field.rows(v.variant('type', [grant, spent, recall])),
  }),
]);

export type FromAgent = v.InferOutput<typeof fromAgent>;
export type ToAgent = v.InferOutput<typeof toAgent>;
export type Hello = Extract<FromAgent, { type: 'hello' }>;
export type Declaration = Extract<FromAgent, { type: 'declare' }>['holdings'][number];
export type Redirect = Extract<ToAgent, { type: 'redirect' }>;
export type PolicyHeader = v.InferOutput<typeof policy>;
export type Welcome = v.InferOutput<typeof welcome>;
export type Progress = v.InferOutput<typeof progress>;
export type AgentStatusMessage = v.InferOutput<typeof status>;
export type Ask = v.InferOutput<typeof ask>;
export type Release = v.InferOutput<typeof release>;
export type Grant = v.InferOutput<typeof grant>;
export type Spent = v.InferOutput<typeof spent>;
export type Recall = v.InferOutput<typeof recall>;
export type Answer = Grant | Spent | Recall;

/** A master keeps a silent agent's grants set aside for this long. The agent gives them up sooner. */
export const SET_ASIDE_MS = 15 * 60_000;
