// Masters that share a ledger find each other, lease partitions and pass messages through these tables.
import { PARTITIONS, PartitionSet } from '../../shared/partitions.js';
import { sql, type Database } from '../../shared/sql.js';

/** The statements are the same in SQLite, where the simulator runs them, and in PostgreSQL. */
export const SHARED_TABLES = `
  -- Every change to the masters raises the version first, so such changes run one at a time.
  CREATE TABLE membership (version BIGINT NOT NULL);
  INSERT INTO membership VALUES (0);

  -- A master raises "beat" while it lives. One that is "fenced" can write nothing more.
  CREATE TABLE masters (
    id TEXT PRIMARY KEY, beat BIGINT NOT NULL, fenced INTEGER NOT NULL, partitions TEXT NOT NULL,
    epoch BIGINT NOT NULL, info TEXT NOT NULL
  );

  CREATE TABLE messages (
    recipient TEXT NOT NULL, sender TEXT NOT NULL, seq BIGINT NOT NULL, body TEXT NOT NULL,
    PRIMARY KEY (recipient, sender, seq)
  );

  -- Each master has a journal of its own. Its entries up to "folded" are in the usage tables.
  CREATE TABLE journals (
    owner TEXT NOT NULL, position BIGINT NOT NULL, body TEXT NOT NULL, PRIMARY KEY (owner, position)
  );
  CREATE TABLE folded (owner TEXT PRIMARY KEY, position BIGINT NOT NULL);`;

export interface MasterRow {
  /** The id is the run of the master's server, and is never used again. */
  readonly id: string;
  readonly beat: number;
  readonly fenced: number;
  readonly partitions: string;
  readonly epoch: number;
  /** This is JSON that the master writes about itself. */
  readonly info: string;
}

export interface Message {
  readonly recipient: string;
  readonly sender: string;
  readonly seq: number;
  readonly body: string;
}

/** A heartbeat has the same effect if it runs twice, as it may after a lost answer. */
export interface Heartbeat {
  readonly id: string;
  readonly info: string;
  readonly joins?: boolean;
  /** The master takes free partitions until it has this many. */
  readonly wants?: number;
  /** The master has stopped serving these, and has rolled up its journal. */
  readonly releases?: string;
  /** The master stops, with its journal rolled up. */
  readonly leaves?: boolean;
  /** These masters are fenced, unless they have beaten since. */
  readonly silent?: readonly { id: string; beat: number }[];
  /** These masters are fenced, and their journals are rolled up, so their partitions are free. */
  readonly recovered?: readonly string[];
  readonly sends?: readonly Message[];
  readonly received?: readonly Pick<Message, 'sender' | 'seq'>[];
}

export interface Membership {
  /** It is false once this master has been fenced. It must then never grant or write again. */
  readonly alive: boolean;
  readonly version: number;
  readonly masters: readonly MasterRow[];
  readonly inbox: readonly Message[];
}

const MESSAGES_A_BEAT = 200;

function changesMasters({ joins, wants, releases, leaves, silent, recovered }: Heartbeat): boolean {
  return Boolean(joins || wants || releases || leaves || silent?.length || recovered?.length);
}

/** Such a heartbeat makes a single write, and so needs no transaction. */
export function onlyRenews(beat: Heartbeat): boolean {
  return !changesMasters(beat) && !beat.sends?.length && !beat.received?.length;
}

export function heartbeat(db: Database, beat: Heartbeat): Membership {
  const { id, info, joins, wants, releases, leaves, silent = [], recovered = [] } = beat;
  if (changesMasters(beat)) sql(db, 'UPDATE membership SET version = version + 1').run();
  if (joins) {
    const insert = sql(db, 'INSERT INTO masters VALUES (?, 0, 0, ?, 0, ?) ON CONFLICT DO NOTHING');
    insert.run(id, PartitionSet.NONE.text, info);
  }
  const renew = sql(db, 'UPDATE masters SET beat = beat + 1, info = ? WHERE id = ? AND fenced = 0');
  const renewed = renew.run(info, id);
  if (!onlyRenews(beat) && renewed.changes > 0) {
    for (const one of silent) {
      sql(db, 'UPDATE masters SET fenced = 1 WHERE id = ? AND beat = ?').run(one.id, one.beat);
    }
    for (const gone of leaves ? [...recovered, id] : recovered) remove(db, gone);
    if (wants || releases) reassign(db, beat);
    exchange(db, beat);
  }
  return readMembership(db, id);
}

/** One statement reads the version with the list, so that they agree, and takes one round trip. */
function readMembership(db: Database, id: string): Membership {
  const masters = sql<MasterRow & { version: number; mail: number }>(
    db,
    `SELECT masters.*, version, EXISTS (SELECT 1 FROM messages WHERE recipient = ?) AS mail
     FROM masters, membership ORDER BY id`,
  ).all(id);
  const self = masters.find((one) => one.id === id);
  const text = `SELECT * FROM messages WHERE recipient = ? ORDER BY sender, seq LIMIT ${MESSAGES_A_BEAT}`;
  const inbox = self?.mail ? sql<Message>(db, text).all(id) : [];
  return { alive: self?.fenced === 0, version: self?.version ?? 0, masters, inbox };
}

export function readMasters(db: Database): MasterRow[] {
  return sql<MasterRow>(db, 'SELECT * FROM masters ORDER BY id').all();
}

export function holdsLease(db: Database, id: string): boolean {
  return sql(db, 'SELECT 1 FROM masters WHERE id = ? AND fenced = 0').get(id) !== undefined;
}

/** A fenced master keeps its partitions until its journal is rolled up. */
export function freePartitions(masters: readonly MasterRow[]): PartitionSet {
  return masters.reduce(
    (free, one) => free.without(PartitionSet.parse(one.partitions)),
    PartitionSet.ALL,
  );
}

function readVersion(db: Database): number {
  return sql<number>(db, 'SELECT version FROM membership').pluck().get()!;
}

function reassign(db: Database, { id, wants = 0, releases }: Heartbeat): void {
  const masters = readMasters(db);
  const self = masters.find((one) => one.id === id);
  if (!self) return;
  let own = PartitionSet.parse(self.partitions);
  if (releases) own = own.without(PartitionSet.parse(releases));
  const lacking = Math.max(0, Math.min(PARTITIONS, wants) - own.size);
  own = own.with(PartitionSet.of(freePartitions(masters).numbers.slice(0, lacking)));
  if (own.text === self.partitions) return;
  sql(db, 'UPDATE masters SET partitions = ?, epoch = ? WHERE id = ?').run(
    own.text,
    readVersion(db),
    id,
  );
}

function remove(db: Database, id: string): void {
  sql(db, 'DELETE FROM masters WHERE id = ?').run(id);
  sql(db, 'DELETE FROM messages WHERE recipient NOT IN (SELECT id FROM masters)').run();
}

function exchange(db: Database, { id, sends = [], received = [] }: Heartbeat): void {
  for (const { recipient, sender, seq, body } of sends) {
    const insert = sql(db, 'INSERT INTO messages VALUES (?, ?, ?, ?) ON CONFLICT DO NOTHING');
    insert.run(recipient, sender, seq, body);
  }
  for (const { sender, seq } of received) {
    sql(db, 'DELETE FROM messages WHERE recipient = ? AND sender = ? AND seq = ?').run(
      id,
      sender,
      seq,
    );
  }
}
