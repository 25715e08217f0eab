// Accounts, plans, tokens and lines of the audit are records. Servers merge them value by value.
import * as v from 'valibot';
import * as field from './fields.js';

const RECORD_KINDS = ['account', 'plan', 'token', 'change'] as const;
export type RecordKind = (typeof RECORD_KINDS)[number];

/** A journal entry, or a page of a snapshot, ends with the record that takes it past this size. */
export const RECORDS_A_MESSAGE = { rows: 500, bytes: 128 * 1024 };

/** Unknown values are kept, so that a server passes on what a later release has written. */
export const record = v.object({
  kind: v.picklist(RECORD_KINDS),
  key: field.uid,
  /** Each value was written at this version, unless `versions` gives it a later one. */
  version: field.count,
  versions: v.optional(v.record(v.string(), field.count)),
  values: v.record(v.string(), v.unknown()),
});

/** Each record holds the values that have changed. */
export const records = v.object({
  type: v.literal('records'),
  ...field.identity,
  atMs: field.wallMs,
  records: field.rows(record),
});

export type LedgerRecord = v.InferOutput<typeof record>;
export type Records = v.InferOutput<typeof records>;

/** This splits records into pieces that each fit a message. */
export function* inMessages(all: Iterable<LedgerRecord>): Generator<LedgerRecord[]> {
  let piece: LedgerRecord[] = [];
  let bytes = 0;
  for (const one of all) {
    piece.push(one);
    bytes += JSON.stringify(one).length;
    if (piece.length < RECORDS_A_MESSAGE.rows && bytes < RECORDS_A_MESSAGE.bytes) continue;
    yield piece;
    piece = [];
    bytes = 0;
  }
  if (piece.length > 0) yield piece;
}
