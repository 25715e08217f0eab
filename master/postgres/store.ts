import { hostname } from 'node:os';
import type { Logger } from 'pino';
import type { MasterConfig } from '../../shared/config/types.js';
import { Failure } from '../../shared/failure.js';
import { isLoopback, type Endpoint } from '../../shared/net/address.js';
import { readMeta, writeMeta } from '../../shared/sql.js';
import { JobThread } from '../storage/job-thread.js';
import { readMasters, type Heartbeat, type Membership } from '../storage/masters-table.js';
import { followCount, followTimezone, readCalendar, readCounts } from '../storage/settings.js';
import { readsOf, type Reads, type Store } from '../storage/store.js';
import { PostgresCounterReader } from './counter-reader.js';
import { connect, type PostgresDatabase } from './database.js';
import { lock, LOCKS, prepareLedger, targetsOf, WEIR_LOCKS } from './prepare.js';
import { newRenewalTime, renewalAgeMs } from './renewal-time.js';
import { connectionName, type PostgresPlace } from './runner.js';

/** The main thread sleeps during a read, so a database that does not answer is soon given up. */
const READ_WAIT_MS = 3000;
const REST_MS = 500;
const PREPARE_WAIT_MS = 600_000;
/** A start that cannot connect ends the master, and a database is slow when many start at once. */
const FIRST_CONNECT_WAIT_MS = 10_000;
/** A master whose heartbeat stands still for this long is not running. */
const PROOF_OF_LIFE_MS = 2000;
/** Every read has an index that suits it, which a table without statistics would hide from the planner. */
const READ_SET_UP = 'SET enable_seqscan = off; SET plan_cache_mode = force_generic_plan';

/** This is one master's view of a ledger in PostgreSQL. */
export class PostgresStore implements Store {
  readonly db: PostgresDatabase;
  readonly read: Reads;
  /** The query thread is started with this. */
  readonly place: PostgresPlace;
  /** Agents reach this master here. */
  readonly address: Endpoint;

  private readonly writer: JobThread;
  private readonly heartbeats: JobThread;
  private readonly renewalTime = newRenewalTime();
  /** Only a master with a lease may write, so jobs wait for its first heartbeat. */
  private beforeJoining: (() => void)[] | undefined = [];

  constructor(config: MasterConfig, owner: string, writerScript: URL, log: Logger) {
    const targets = targetsOf(config.stores!);
    const name = connectionName(owner);
    const setUp = connect(targets, {
      name,
      timeoutMs: PREPARE_WAIT_MS,
      connectWaitMs: FIRST_CONNECT_WAIT_MS,
    });
    try {
      prepareLedger(setUp);
      followSettings(setUp, config);
      this.address = addressOf(config, setUp);
    } finally {
      setUp.close();
    }
    this.place = { targets, owner };
    this.db = connect(targets, {
      name: `${name} reads`,
      timeoutMs: READ_WAIT_MS,
      restMs: REST_MS,
      setUp: READ_SET_UP,
    });
    this.read = { ...readsOf(this.db, owner), counters: new PostgresCounterReader(this.db, owner) };
    this.writer = new JobThread(writerScript, this.place, 'the ledger', log);
    this.heartbeats = new JobThread(
      writerScript,
      { ...this.place, renewalTime: this.renewalTime },
      'its lease',
      log,
    );
  }

  /** This says why writes are failing, and is undefined while they work. */
  get trouble(): string | undefined {
    return this.heartbeats.trouble ?? this.writer.trouble;
  }

  write(name: string, input: unknown, done?: (result: never) => void): void {
    if (this.beforeJoining) this.beforeJoining.push(() => this.writer.run(name, input, done));
    else this.writer.run(name, input, done);
  }

  beat(heartbeat: Heartbeat, done: (membership: Membership) => void): void {
    this.heartbeats.run('heartbeat', heartbeat, (membership: Membership) => {
      const waiting = this.beforeJoining ?? [];
      this.beforeJoining = undefined;
      for (const write of waiting) write();
      done(membership);
    });
  }

  renewalAgeMs(): number {
    return renewalAgeMs(this.renewalTime);
  }

  freeze(): Reads {
    throw new Error('a master on PostgreSQL has no replicas to send a snapshot to');
  }

  /** Jobs that cannot get through are dropped. Agents still have all that was not acknowledged. */
  async close(): Promise<void> {
    const atOnce = this.trouble !== undefined;
    this.db.close();
    await Promise.all([this.writer.close(atOnce), this.heartbeats.close(atOnce)]);
  }
}

/** All masters must cut days and charge bytes alike, so these two change only while none is running. */
function followSettings(db: PostgresDatabase, { timezone, count }: MasterConfig): void {
  db.transaction(() => {
    lock(db, 'schema');
    if (
      !db.query(`SELECT pg_try_advisory_xact_lock_shared(${WEIR_LOCKS}, ${LOCKS.copy})`).rows[0]![0]
    )
      throw new Failure(`"weir copy-ledger" is at work on ${db.target.label}`);
    if (readMeta(db, 'copying')) {
      throw new Failure(
        `${db.target.label} holds a copy that has not ended; run "weir copy-ledger" again`,
      );
    }
    const stored = { timezone: readCalendar(db).timezone, count: readCounts(db).at(-1)?.[1] };
    if (
      stored.count &&
      (stored.timezone !== timezone || stored.count !== count) &&
      hasLiveMasters(db)
    ) {
      throw new Failure(
        `the running masters have "timezone ${stored.timezone}" and "count ${stored.count}"; ` +
          'to change either, stop all masters first',
      );
    }
    followCount(db, count, Date.now());
    followTimezone(db, timezone, Date.now());
    if (!readMeta(db, 'store_id'))
      writeMeta(db, 'store_id', readMeta<{ ledger: string }>(db, 'place')!.ledger);
  }).immediate();
}

export function hasLiveMasters(db: PostgresDatabase): boolean {
  const beats = (): string => JSON.stringify(readMasters(db).map(({ id, beat }) => [id, beat]));
  const before = beats();
  if (before === '[]') return false;
  db.query(`SELECT pg_sleep(${PROOF_OF_LIFE_MS / 1000})`);
  return beats() !== before;
}

/** A master that listens everywhere names the address from which it reaches the database. */
function addressOf({ advertise, listen }: MasterConfig, db: PostgresDatabase): Endpoint {
  if (advertise) return { host: advertise.host, port: advertise.port ?? listen.port };
  if (listen.host !== '::' && listen.host !== '0.0.0.0') return listen;
  const seen = db.query('SELECT host(inet_client_addr())').rows[0]![0] as string | null;
  return { host: seen && !isLoopback(seen) ? seen : hostname(), port: listen.port };
}
