import { SHARED_TABLES } from '../storage/masters-table.js';
import { VIEWS } from './views.js';

/** Weir's own tables are here. Only the views in the schema `weir` are for others to read. */
export const SCHEMA = 'weir_internal';

/** A job's commit fails with this code once its master has been fenced. */
export const LEASE_LOST = 'WE001';

/** A key of an index has at most 2,704 bytes, and holds a unit with a UID of up to 1,020. */
export const MAX_UNIT_BYTES = 1500;

/** Keys are compared byte by byte, as in SQLite, whatever the database's own collation is. */
const withByteOrder = (text: string): string => text.replace(/\bTEXT\b/g, 'TEXT COLLATE "C"');

/** These stand in for SQLite's functions of the same names. */
const FUNCTIONS = String.raw`
  CREATE AGGREGATE total (numeric) (SFUNC = numeric_add, STYPE = numeric, INITCOND = '0');
  CREATE FUNCTION iif(boolean, anycompatible, anycompatible) RETURNS anycompatible
    LANGUAGE sql IMMUTABLE AS 'SELECT CASE WHEN $1 THEN $2 ELSE $3 END';
  CREATE FUNCTION max(anycompatible, anycompatible) RETURNS anycompatible
    LANGUAGE sql IMMUTABLE AS 'SELECT greatest($1, $2)';
  CREATE FUNCTION min(anycompatible, anycompatible) RETURNS anycompatible
    LANGUAGE sql IMMUTABLE AS 'SELECT least($1, $2)';

  -- PostgreSQL reads no JSON with U+0000 or half a surrogate pair anywhere in it.
  CREATE FUNCTION json_field(text, text) RETURNS text LANGUAGE sql IMMUTABLE AS $$
    SELECT regexp_replace(replace($1, '\\', '\u005c'), '\\u(0000|d[89a-f][0-9a-f]{2})', '\\ufffd', 'g')::json
      #>> string_to_array(replace($2, '$.', ''), '.') $$;
  CREATE OPERATOR ->> (LEFTARG = text, RIGHTARG = text, FUNCTION = json_field);

  -- The lock lasts to the commit, so nobody can fence the master in between and miss what it wrote.
  CREATE FUNCTION require_lease(text) RETURNS void LANGUAGE plpgsql AS $$ BEGIN
    PERFORM 1 FROM masters WHERE id = $1 AND fenced = 0 FOR SHARE;
    IF NOT FOUND THEN RAISE 'another master has taken over' USING ERRCODE = '${LEASE_LOST}'; END IF;
  END $$;`;

/** `master/storage/schema.ts` says what these hold. Byte counts are numeric, so that no sum overflows. */
const TABLES = `
  CREATE TABLE meta (key TEXT PRIMARY KEY, value TEXT NOT NULL);
  CREATE TABLE runs (
    state TEXT NOT NULL, run TEXT NOT NULL, ranges TEXT NOT NULL, newest BIGINT, PRIMARY KEY (state, run)
  );
  -- The spare room lets a row be updated without a new entry in its index.
  CREATE TABLE usage (
    span SMALLINT NOT NULL, start INTEGER NOT NULL, uid TEXT NOT NULL, unit TEXT NOT NULL,
    down NUMERIC NOT NULL, up NUMERIC NOT NULL, charged NUMERIC NOT NULL,
    PRIMARY KEY (span, start, uid, unit)
  ) WITH (fillfactor = 70);

  CREATE TABLE adjustments (
    id TEXT PRIMARY KEY, at_ms BIGINT NOT NULL, uid TEXT NOT NULL, unit TEXT NOT NULL, body TEXT NOT NULL
  );
  CREATE INDEX adjustments_by_counter ON adjustments (uid, unit, at_ms);
  CREATE INDEX adjustments_by_time ON adjustments (at_ms, id);

  CREATE TABLE limit_marks (
    ends BIGINT NOT NULL, uid TEXT NOT NULL, unit TEXT NOT NULL, "window" TEXT NOT NULL,
    effect TEXT NOT NULL, percent INTEGER NOT NULL, made_in BIGINT,
    PRIMARY KEY (ends, uid, unit, "window", effect)
  );
  CREATE INDEX limit_marks_by_counter ON limit_marks (uid, unit, "window", effect, made_in);
  CREATE TABLE outbox (
    position BIGSERIAL PRIMARY KEY, id TEXT NOT NULL, at_ms BIGINT NOT NULL, body TEXT NOT NULL
  );
  CREATE INDEX outbox_by_id ON outbox (id);
  CREATE TABLE event_states (position BIGSERIAL PRIMARY KEY, id TEXT NOT NULL UNIQUE, delivered INTEGER NOT NULL);
  CREATE TABLE shadow_hits (
    position BIGSERIAL PRIMARY KEY, uid TEXT NOT NULL, unit TEXT NOT NULL, "window" TEXT NOT NULL,
    starts BIGINT NOT NULL, ends BIGINT NOT NULL, limit_bytes NUMERIC NOT NULL,
    used_bytes NUMERIC NOT NULL, at_ms BIGINT NOT NULL, UNIQUE (uid, unit, "window", starts)
  );

  CREATE TABLE accounts (
    id TEXT NOT NULL UNIQUE, name TEXT NOT NULL, plan TEXT, pool TEXT, suspended INTEGER NOT NULL,
    expires_ms BIGINT, created_ms BIGINT NOT NULL, counter TEXT, used NUMERIC NOT NULL DEFAULT 0,
    last_seen_ms BIGINT, spent_until_ms BIGINT NOT NULL DEFAULT 0, body TEXT NOT NULL,
    own_spent_until_ms BIGINT NOT NULL DEFAULT 0, notified TEXT,
    text TEXT GENERATED ALWAYS AS (name || chr(10) || coalesce(body ->> '$.values.uids', '') ||
      coalesce(body ->> '$.values.note', '')) STORED,
    rowid BIGSERIAL PRIMARY KEY
  );
  CREATE INDEX accounts_by_name ON accounts (name, rowid);
  CREATE INDEX accounts_by_created ON accounts (created_ms, rowid);
  CREATE INDEX accounts_by_expires ON accounts (coalesce(expires_ms, 9007199254740991), rowid);
  CREATE INDEX accounts_by_used ON accounts (used, rowid);
  CREATE INDEX accounts_by_last_seen ON accounts (coalesce(last_seen_ms, 0), rowid);
  CREATE INDEX accounts_by_plan ON accounts (plan) WHERE plan IS NOT NULL;
  CREATE INDEX accounts_by_pool ON accounts (pool) WHERE pool IS NOT NULL;
  CREATE INDEX accounts_by_suspended ON accounts (suspended) WHERE suspended = 1;
  CREATE INDEX accounts_by_spent ON accounts (spent_until_ms) WHERE spent_until_ms > 0;
  CREATE TABLE claims (claim TEXT NOT NULL, account TEXT NOT NULL, PRIMARY KEY (claim, account));
  CREATE TABLE records (kind TEXT NOT NULL, key TEXT NOT NULL, body TEXT NOT NULL, PRIMARY KEY (kind, key));
  CREATE TABLE changes (id TEXT PRIMARY KEY, at_ms BIGINT NOT NULL, subject TEXT NOT NULL, body TEXT NOT NULL);
  CREATE INDEX changes_by_subject ON changes (subject, at_ms);
  CREATE INDEX changes_by_time ON changes (at_ms, id);
  CREATE TABLE account_usage (
    counter TEXT NOT NULL, span SMALLINT NOT NULL, start INTEGER NOT NULL, agent TEXT NOT NULL,
    down NUMERIC NOT NULL, up NUMERIC NOT NULL, charged NUMERIC NOT NULL, last_ms BIGINT NOT NULL,
    PRIMARY KEY (counter, span, start, agent)
  ) WITH (fillfactor = 70);
  CREATE TABLE erasures (uid TEXT PRIMARY KEY, through BIGINT NOT NULL, due INTEGER NOT NULL);
  CREATE INDEX erasures_by_time ON erasures (through);
  CREATE INDEX erasures_due ON erasures (due);`;

/**
 * A commit that waits for the disk must not hold up its master's heartbeat. So it locks only the key of
 * the master's row, and the index makes `fenced` a part of that key.
 */
const LEASE_BY_KEY = `
  CREATE UNIQUE INDEX masters_by_fence ON masters (id, fenced);
  CREATE OR REPLACE FUNCTION require_lease(text) RETURNS void LANGUAGE plpgsql AS $$ BEGIN
    PERFORM 1 FROM masters WHERE id = $1 AND fenced = 0 FOR KEY SHARE;
    IF NOT FOUND THEN RAISE 'another master has taken over' USING ERRCODE = '${LEASE_LOST}'; END IF;
  END $$`;

/**
 * One rollup may update every row of a page, and each new version must fit beside the old one. An entry
 * stays in the journal for seconds, so it is not worth compressing.
 */
const CHEAPER_WRITES = `
  ALTER TABLE usage SET (fillfactor = 48);
  ALTER TABLE journals ALTER body SET STORAGE EXTERNAL`;

/**
 * Step N takes a database from version N to N + 1, and released steps never change. Masters of the
 * release before must go on working meanwhile, so a step only adds. Every database has every table.
 */
export const MIGRATIONS: readonly string[] = [
  FUNCTIONS + withByteOrder(TABLES + SHARED_TABLES) + VIEWS,
  CHEAPER_WRITES,
  LEASE_BY_KEY,
];
