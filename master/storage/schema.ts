import type { WindowName, Windows } from '../../shared/calendar.js';
import type { Schema } from '../../shared/sqlite.js';

/** The `span` column of `usage`. `start` is then a quarter, a day number or a month number. */
export const SPAN = { quarter: 0, day: 1, month: 2 } as const;

export function startOf(windows: Windows, window: WindowName): number {
  if (window === 'quarter') return windows.quarter.start;
  return window === 'day' ? windows.dayNumber : windows.monthNumber;
}

// Rows of `usage` are ordered by time first, so that writing touches the current windows' pages
// alone, however long the history is.
const usageTable = (name: string): string => `
  CREATE TABLE ${name} (
    span INTEGER NOT NULL, start INTEGER NOT NULL, uid TEXT NOT NULL, unit TEXT NOT NULL,
    down INTEGER NOT NULL, up INTEGER NOT NULL,
    PRIMARY KEY (span, start, uid, unit)
  ) WITHOUT ROWID;`;

const accountUsageTable = (name: string): string => `
  CREATE TABLE ${name} (
    counter TEXT NOT NULL, span INTEGER NOT NULL, start INTEGER NOT NULL, agent TEXT NOT NULL,
    down INTEGER NOT NULL, up INTEGER NOT NULL, charged INTEGER NOT NULL, last_ms INTEGER NOT NULL,
    PRIMARY KEY (counter, span, start, agent)
  ) WITHOUT ROWID;`;

/** Released migrations never change, so they say "folded" for rolled up and "mark" for a level. */
export const LEDGER_SCHEMA: Schema = {
  title: "a Weir master's database",
  id: 0x57656972,
  migrations: [
    `CREATE TABLE meta (key TEXT PRIMARY KEY, value TEXT NOT NULL) WITHOUT ROWID;
     INSERT INTO meta VALUES ('folded', '0'), ('journal_bytes', '0'),
       ('store_id', json_quote(lower(hex(randomblob(12)))));

     -- Entries as they arrived. Those up to meta's "folded" are also in the tables below.
     CREATE TABLE journal (
       position INTEGER PRIMARY KEY, run TEXT NOT NULL, seq INTEGER NOT NULL, body TEXT NOT NULL
     );

     -- Which entries are folded, and which of those have left the journal, as JSON ranges.
     CREATE TABLE runs (
       state TEXT NOT NULL, run TEXT NOT NULL, ranges TEXT NOT NULL, PRIMARY KEY (state, run)
     ) WITHOUT ROWID;

     ${usageTable('usage')}
     -- A peer's snapshot while it arrives.
     ${usageTable('staged_usage')}

     CREATE TABLE adjustments (
       id TEXT PRIMARY KEY, at_ms INTEGER NOT NULL, uid TEXT NOT NULL, unit TEXT NOT NULL,
       body TEXT NOT NULL
     );
     CREATE INDEX adjustments_by_counter ON adjustments (uid, unit, at_ms);
     CREATE INDEX adjustments_by_time ON adjustments (at_ms, id);

     -- The tables below are each server's own, worked out from those above. "starts" and "ends"
     -- are quarters.

     -- How much of a limit a counter was last seen to have used, for those at 80% or more.
     CREATE TABLE limit_marks (
       ends INTEGER NOT NULL, uid TEXT NOT NULL, unit TEXT NOT NULL, window TEXT NOT NULL,
       effect TEXT NOT NULL, percent INTEGER NOT NULL,
       PRIMARY KEY (ends, uid, unit, window, effect)
     ) WITHOUT ROWID;

     -- Webhook events that the receiver has not taken yet.
     CREATE TABLE outbox (
       position INTEGER PRIMARY KEY AUTOINCREMENT, id TEXT NOT NULL, at_ms INTEGER NOT NULL,
       body TEXT NOT NULL
     );

     CREATE TABLE shadow_hits (
       position INTEGER PRIMARY KEY, uid TEXT NOT NULL, unit TEXT NOT NULL, window TEXT NOT NULL,
       starts INTEGER NOT NULL, ends INTEGER NOT NULL, limit_bytes INTEGER NOT NULL,
       used_bytes INTEGER NOT NULL, at_ms INTEGER NOT NULL, UNIQUE (uid, unit, window, starts)
     );`,

    `-- What the bytes were charged as when they moved. The first start fills it in for older rows.
     ALTER TABLE usage ADD COLUMN charged INTEGER NOT NULL DEFAULT 0;
     DELETE FROM staged_usage;
     ALTER TABLE staged_usage ADD COLUMN charged INTEGER NOT NULL DEFAULT 0;

     -- In a "folded" row, the latest quarter that the run's entries speak of.
     ALTER TABLE runs ADD COLUMN newest INTEGER;

     -- The quarter in which the mark was made. It holds for any window with that quarter in it.
     ALTER TABLE limit_marks ADD COLUMN made_in INTEGER;
     CREATE INDEX limit_marks_by_counter ON limit_marks (uid, unit, window, effect, made_in);`,

    `-- "body" is the record. The other columns are worked out from it and from the usage, for lists.
     CREATE TABLE accounts (
       id TEXT NOT NULL UNIQUE, name TEXT NOT NULL, plan TEXT, pool TEXT, suspended INTEGER NOT NULL,
       expires_ms INTEGER, created_ms INTEGER NOT NULL, counter TEXT, used INTEGER NOT NULL DEFAULT 0,
       last_seen_ms INTEGER, spent_until_ms INTEGER NOT NULL DEFAULT 0, body TEXT NOT NULL
     );
     CREATE TABLE claims (
       claim TEXT NOT NULL, account TEXT NOT NULL, PRIMARY KEY (claim, account)
     ) WITHOUT ROWID;
     CREATE TABLE records (kind TEXT NOT NULL, key TEXT NOT NULL, body TEXT NOT NULL, UNIQUE (kind, key));

     CREATE TABLE changes (
       id TEXT NOT NULL UNIQUE, at_ms INTEGER NOT NULL, subject TEXT NOT NULL, body TEXT NOT NULL
     );
     CREATE INDEX changes_by_subject ON changes (subject, at_ms);
     CREATE INDEX changes_by_time ON changes (at_ms, id);

     ${accountUsageTable('account_usage')}
     ${accountUsageTable('staged_account_usage')}

     -- The usage of these UIDs is erased up to and including the quarter "through".
     CREATE TABLE erasures (
       uid TEXT PRIMARY KEY, through INTEGER NOT NULL, due INTEGER NOT NULL
     ) WITHOUT ROWID;
     CREATE INDEX erasures_by_time ON erasures (through);
     CREATE INDEX erasures_due ON erasures (due);`,

    `-- Servers tell each other of these webhook events. A row gets a new position when it changes.
     CREATE TABLE event_states (
       position INTEGER PRIMARY KEY AUTOINCREMENT, id TEXT NOT NULL UNIQUE, delivered INTEGER NOT NULL
     );
     CREATE INDEX outbox_by_id ON outbox (id);

     -- "spent_until_ms" also covers the account's pool. "notified" is what the webhook was told.
     ALTER TABLE accounts ADD COLUMN own_spent_until_ms INTEGER NOT NULL DEFAULT 0;
     ALTER TABLE accounts ADD COLUMN notified TEXT;`,

    `-- Lists of accounts are sorted, filtered and searched by these indexes.
     ALTER TABLE accounts ADD COLUMN text TEXT AS (name || char(10) ||
       ifnull(body ->> '$.values.uids', '') || ifnull(body ->> '$.values.note', ''));
     CREATE INDEX accounts_by_text ON accounts (text);
     CREATE INDEX accounts_by_name ON accounts (name);
     CREATE INDEX accounts_by_created ON accounts (created_ms);
     CREATE INDEX accounts_by_expires ON accounts (ifnull(expires_ms, 9007199254740991));
     CREATE INDEX accounts_by_used ON accounts (used);
     CREATE INDEX accounts_by_last_seen ON accounts (ifnull(last_seen_ms, 0));
     CREATE INDEX accounts_by_plan ON accounts (plan) WHERE plan IS NOT NULL;
     CREATE INDEX accounts_by_pool ON accounts (pool) WHERE pool IS NOT NULL;
     CREATE INDEX accounts_by_suspended ON accounts (suspended) WHERE suspended = 1;
     CREATE INDEX accounts_by_spent ON accounts (spent_until_ms) WHERE spent_until_ms > 0;`,
  ],
};

export function ledgerPath(dbPrefix: string): string {
  return `${dbPrefix}weir.db`;
}
