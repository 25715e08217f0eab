import * as v from 'valibot';
import { LAST_QUARTER, QUARTER_MS, WINDOWS } from '../calendar.js';
import { MAX_UID_LENGTH } from '../uid.js';
import { COUNTS } from '../zone.js';

/** No message has more rows than this, so that it fits a frame even with the longest names. */
export const MAX_ROWS = 1000;

const MAX_UNIT_LENGTH = 4096;

export const isCount = (value: unknown): boolean =>
  Number.isSafeInteger(value) && (value as number) >= 0;

const isText = (value: unknown, maxLength: number): boolean =>
  typeof value === 'string' && value.length <= maxLength && value.isWellFormed();

// A character may take two UTF-16 units.
const isUid = (value: unknown): boolean => isText(value, 2 * MAX_UID_LENGTH);

/** A plain loop checks the array, for speed, as reports are most of what a master reads. */
function column<Item>(
  isItem: (value: unknown) => boolean,
  what: string,
): v.GenericSchema<Item[], Item[]> {
  return v.custom<Item[]>(
    (value) => Array.isArray(value) && value.length <= MAX_ROWS && value.every(isItem),
    `expected up to ${MAX_ROWS} ${what}`,
  );
}

export function rows<Row>(row: v.GenericSchema<Row>): v.GenericSchema<Row[]> {
  return v.pipe(v.array(row), v.maxLength(MAX_ROWS));
}

export const count = v.custom<number>(isCount, 'expected a whole number from 0 to 2^53 - 1');
/** A sum of counts is no longer exact past 2^53, but it must still be able to travel. */
export const sum = v.pipe(v.number(), v.minValue(0));
export const quarter = v.pipe(count, v.maxValue(LAST_QUARTER));
export const wallMs = v.pipe(count, v.maxValue(LAST_QUARTER * QUARTER_MS));
export const name = v.pipe(v.string(), v.maxLength(255));
export const uid = v.custom<string>(isUid, 'expected a UID');
export const unit = v.custom<string>((value) => isText(value, MAX_UNIT_LENGTH), 'expected a unit');
export const window = v.picklist(WINDOWS);
export const countMode = v.picklist(COUNTS);
export const wholeNumber = v.pipe(v.number(), v.safeInteger());

/** `id` names an agent's `state_dir`. The generation rises as it is written, so an old copy shows. */
export const stateVersion = v.object({ id: name, generation: count });
export type StateVersion = v.InferOutput<typeof stateVersion>;

/** These columns hold bytes that moved in one quarter and unit. A UID may appear more than once. */
const usage = v.pipe(
  v.object({
    quarter,
    unit,
    /** This `count` was in force when the bytes moved. Agents of 0.2.0 leave it out. */
    count: v.optional(countMode),
    /** The last of the bytes moved at this time by the master's clock. Agents of 0.2.0 leave it out. */
    atMs: v.optional(wallMs),
    uids: column<string>((value) => value !== '' && isUid(value), 'UIDs'),
    down: column<number>(isCount, 'byte counts'),
    up: column<number>(isCount, 'byte counts'),
    /** In a part of a report, this is added to the unit's total in place of the rows. Null adds nothing. */
    total: v.optional(v.nullable(v.tuple([count, count]))),
    /** Only the rows of accounts have this, as weights apply to them. */
    charged: v.optional(column<number>(isCount, 'byte counts')),
  }),
  v.check(
    ({ uids, down, up, charged = up }) =>
      down.length === uids.length && up.length === uids.length && charged.length === uids.length,
    'expected columns of one length',
  ),
);
export type UsageColumns = v.InferOutput<typeof usage>;

/** An entry is identified by the run of the process that made it, and its number in that run. */
export const identity = { run: name, seq: count };

export const report = v.object({
  type: v.literal('report'),
  ...identity,
  usage: rows(usage),
  /** The run's reports from this number on, up to this one, had no rows for these partitions. */
  from: v.optional(count),
  /** The master names the agent in a report that has rows of accounts. */
  agent: v.optional(name),
});
export type Report = v.InferOutput<typeof report>;
