// These messages pass between a coordinator and its members, which share the limits of zones.
// A `key` names the limits of one user or unit in one zone, and means nothing to the coordinator.
import * as v from 'valibot';
import * as field from './fields.js';

/** An agent names these options of a zone in its hello, because release 0.2.0 ignores them. */
export const FLEET_SCOPE = 'scope=fleet';
export const ADDRESS_LIMITS = 'addresses';
export const ZONE_FEATURES = [FLEET_SCOPE, ADDRESS_LIMITS];

/** Shares of a rate are counted in millionths of the limit, so that their sum is exact. */
export const WHOLE = 1_000_000;

/** A member that holds any share sends a message at least this often. */
export const RENEW_MS = 500;

/** No list of one user's addresses is longer than this. */
export const MAX_ADDRESSES = 200;

const MAX_KEY_LENGTH = 5000;

const part = v.pipe(field.count, v.maxValue(WHOLE));
const duration = v.pipe(v.number(), v.finite(), v.minValue(0));
const address = v.pipe(v.string(), v.maxLength(64));
const addresses = v.pipe(v.array(address), v.maxLength(MAX_ADDRESSES));

/** `down`, `up` and `requests` are parts of WHOLE. */
const amounts = v.object({ down: part, up: part, requests: part, connections: field.count });

/** A member numbers each share that it takes, so that an answer about an earlier one is ignored. */
const identity = { key: v.pipe(v.string(), v.maxLength(MAX_KEY_LENGTH)), id: field.count };

/** Requests wait at the member for this many more slots, or for single requests from the spare rate. */
const ask = v.object({
  number: field.count,
  connections: field.count,
  addresses,
  requests: field.count,
});

const state = v.object({
  /** The member has applied every share up to this sequence number. */
  seen: field.count,
  wants: amounts,
  /** So many users wait for the member's part of a byte rate. */
  users: v.pipe(field.count, v.minValue(1)),
  open: field.count,
  addresses,
  /** The member's request bucket is empty after this long. */
  debtMs: duration,
  /** These are the zone's limits as the member knows them. */
  limits: v.object({
    requestsPerSecond: v.nullable(v.pipe(duration, v.gtValue(0))),
    burst: field.count,
    connections: v.nullable(field.count),
    addresses: v.nullable(field.count),
  }),
  ask: v.optional(ask),
});

/** A first want has no state, because most users are at one member alone. */
const want = v.object({ ...identity, state: v.optional(state) });

/** Without a state, the member holds the whole of these limits. */
const declared = v.object({ ...identity, state: v.optional(state), has: v.optional(amounts) });

const addressInUse = v.object({
  address,
  zone: field.count,
  open: field.count,
  /** With no transfer open, the address gives up its place after this long. */
  freeInMs: duration,
});

export const fromMember = v.variant('type', [
  /** A declaration is the first message on a link, and replaces all that the member held. */
  v.object({ type: v.literal('declare'), items: field.rows(declared), last: v.boolean() }),
  /** Releases apply before wants. With neither, the message only renews the member's shares. */
  v.object({
    type: v.literal('wants'),
    releases: field.rows(v.object(identity)),
    items: field.rows(want),
  }),
  v.object({ type: v.literal('addresses'), query: field.count, items: field.rows(addressInUse) }),
]);

const answer = v.object({
  number: field.count,
  /** It is true if the ask got fewer connections than it named. */
  full: v.boolean(),
  addresses,
  /** Each entry lets one request pass, after so many milliseconds. */
  requests: field.rows(duration),
  /** If some requests got no entry, the next can have one after this long. */
  retryMs: v.optional(duration),
});

const division = v.object({
  has: amounts,
  /** The limit is in demand, so the member must also tell when it wants less. */
  tight: v.boolean(),
  /** The member may ask for single requests beyond its share. */
  mayBorrow: v.boolean(),
  answer: v.optional(answer),
});

/** Without a division, the member holds the whole of these limits, and need not answer. */
const share = v.object({
  ...identity,
  seq: field.count,
  /** Any request rate that this share adds is already used for so long. */
  debtMs: duration,
  division: v.optional(division),
});

export const toMember = v.variant('type', [
  v.object({ type: v.literal('shares'), items: field.rows(share) }),
  v.object({ type: v.literal('members'), count: v.pipe(field.count, v.minValue(1)) }),
  /** The member was silent for too long, and must declare again. */
  v.object({ type: v.literal('expired') }),
  v.object({ type: v.literal('list-addresses'), query: field.count, user: field.uid }),
]);

export type FromMember = v.InferOutput<typeof fromMember>;
export type ToMember = v.InferOutput<typeof toMember>;
export type Amounts = v.InferOutput<typeof amounts>;
export type MemberState = v.InferOutput<typeof state>;
export type Want = v.InferOutput<typeof want>;
export type DeclaredShare = v.InferOutput<typeof declared>;
export type ShareAsk = v.InferOutput<typeof ask>;
export type ShareAnswer = v.InferOutput<typeof answer>;
export type ShareUpdate = v.InferOutput<typeof share>;
export type AddressInUse = v.InferOutput<typeof addressInUse>;

export const NOTHING: Readonly<Amounts> = { down: 0, up: 0, requests: 0, connections: 0 };
export const EVERYTHING: Readonly<Amounts> = {
  down: WHOLE,
  up: WHOLE,
  requests: WHOLE,
  connections: Infinity,
};

/** This is a member's end of a link, as the code that carries its messages sees it. */
export interface MemberEnd {
  /** `send` is undefined for a master of release 0.2.0, which has no coordinator. */
  linked(send: ((message: FromMember) => void) | undefined): void;
  message(message: ToMember): void;
  unlinked(): void;
}

/** A message of so many rows fits a frame even with the longest rows, and is read in a millisecond. */
export const ROWS_A_MESSAGE = 100;
