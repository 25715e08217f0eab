// These parts of the link's messages are used only where many masters share a ledger.
import * as v from 'valibot';
import * as field from './fields.js';

/** An agent that can link to many masters lists this among its features. */
export const PARTITIONS_FEATURE = 'partitions';

/** A master tells its agents of all live masters, and again whenever they change. */
export const masterList = v.object({
  /** The version rises with every change, so that an agent can tell the newer of two lists. */
  version: field.count,
  masters: field.rows(v.object({ id: field.name, host: field.name, port: field.count })),
});

/** A link serves these partitions for as long as it lasts. A change of partitions ends it. */
export const assignment = v.object({
  partitions: v.pipe(v.string(), v.regex(/^[\da-f]{16}$/)),
  /** Of two masters that name one partition, the one with the higher epoch has it. */
  epoch: field.count,
  list: masterList,
});

export type MasterList = v.InferOutput<typeof masterList>;
export type Assignment = v.InferOutput<typeof assignment>;
