// An agent asks about each UID that it meets, and is told later which answers are out of date.
import * as v from 'valibot';
import * as field from './fields.js';

/** An agent or a server that knows accounts lists this among its features. */
export const ACCOUNTS_FEATURE = 'accounts';

export const PASSWORDS_WITHHELD =
  'logins of accounts fail on this agent, because password hashes are not sent over a plain link ' +
  'beyond loopback; give the master and the agent the same secret_file';

/** The master reads its database for each UID, so a longer list would hold up grants. */
export const UIDS_A_LOOKUP = 100;

const limit = v.nullable(field.count);

const term = v.object({
  id: field.name,
  /** From this time on, bytes count in this term. */
  fromMs: field.wallMs,
  /** Cycles count from this time. It is null until the first byte of a term that starts on use. */
  startMs: v.nullable(field.wallMs),
  expiresMs: v.nullable(field.wallMs),
});

/** A view is an account with its plan applied. A limit of null is no limit, and a zone of 0 is none. */
const accountView = v.object({
  id: field.name,
  plan: v.nullable(field.uid),
  suspended: v.boolean(),
  month: limit,
  day: limit,
  quarter: limit,
  total: limit,
  resetDay: v.pipe(field.count, v.minValue(1), v.maxValue(31)),
  cycleDays: v.nullable(v.pipe(field.count, v.minValue(1))),
  zone: field.count,
  exhausted: field.count,
  /** The terms are in the order of `fromMs`. */
  terms: v.pipe(field.rows(term), v.minLength(1)),
});

/** A UID without an account has only `uid`. */
export const membership = v.object({
  uid: field.uid,
  account: v.optional(accountView),
  pool: v.optional(accountView),
  /** This is the hash of the password, if the UID can log in. */
  password: v.optional(field.name),
  /** The UID can log in, but the link is not fit to carry the hash. */
  withheld: v.optional(v.boolean()),
});

export const accountMode = v.object({
  /** While this is false the master has no account, and agents ask about no UID. */
  inUse: v.boolean(),
  required: v.boolean(),
});

export const lookup = v.object({
  type: v.literal('lookup'),
  uids: v.pipe(v.array(field.uid), v.maxLength(UIDS_A_LOOKUP)),
});

export const memberships = v.object({
  type: v.literal('memberships'),
  items: field.rows(membership),
});

/** What an agent was told of these accounts, plans, UIDs and address ranges may no longer be true. */
export const accountsChanged = v.object({
  type: v.literal('accounts-changed'),
  mode: accountMode,
  all: v.boolean(),
  ids: field.rows(field.name),
  plans: field.rows(field.uid),
  claims: field.rows(field.uid),
});

export type AccountView = v.InferOutput<typeof accountView>;
export type TermView = v.InferOutput<typeof term>;
export type Membership = v.InferOutput<typeof membership>;
export type AccountMode = v.InferOutput<typeof accountMode>;
export type AccountsChanged = v.InferOutput<typeof accountsChanged>;
