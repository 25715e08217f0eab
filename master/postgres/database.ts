import {
  MessageChannel,
  receiveMessageOnPort,
  Worker,
  type MessagePort,
} from 'node:worker_threads';
import { KIB } from '../../shared/bytes.js';
import { getOrAdd } from '../../shared/collections.js';
import type { PostgresConfig } from '../../shared/config/types.js';
import { Failure } from '../../shared/failure.js';
import { MANY_ROWS, type Database, type Statement, type Values } from '../../shared/sql.js';
import type { Reply, Request, Result } from './connection-thread.js';
import { arrayOf, translate } from './dialect.js';
import { SCHEMA } from './schema.js';

/** Inside a transaction, writes wait for the next read, or until they are this long together. */
const QUEUED_BYTES = 256 * KIB;
const ROWS_A_FETCH = 500;
const ROWS_A_WRITE = 5000;
/** A host that takes longer to accept a connection is passed over for the next. */
const CONNECT_WAIT_MS = 3000;
/** A thread takes a moment to start, which on a busy machine is longer than a query may take. */
const FIRST_WAIT_MS = 20_000;
/** PostgreSQL ends a statement this long after its caller gave up, or each retry would use up a connection. */
const ABANDONED_MS = 1000;
/** A connection that the network has cut would otherwise keep its locks for two hours. */
const KEEP_ALIVE =
  'SET tcp_keepalives_idle = 5; SET tcp_keepalives_interval = 2; SET tcp_keepalives_count = 5';

const ADVICE: [RegExp, string][] = [
  [/^28/, 'it refuses the user or the password'],
  [/^3D000/, 'it has no such database; make it with createdb'],
  [/^42501/, 'the user lacks a right; make it the owner of the database'],
  [/^25006/, 'it is read-only'],
  [/^53100/, 'its disk is full'],
  [/^53300/, 'it has no connection free; each master needs five'],
  [/^(E[A-Z]+$|08|57P)/, 'it is down or out of reach'],
  [
    /CERT|SELF_SIGNED|UNABLE_TO_VERIFY/,
    'its TLS certificate is not trusted; give sslrootcert= in the URL',
  ],
];

/** The address has its password by now. */
export type Target = Pick<PostgresConfig, 'urls' | 'label'>;

export interface Purpose {
  /** PostgreSQL shows the connection under this name. */
  readonly name: string;
  readonly timeoutMs: number;
  readonly connectWaitMs?: number;
  /** After a failure, every use fails at once for this long, so that the caller is not held up again. */
  readonly restMs?: number;
  readonly setUp?: string;
}

export class PostgresFailure extends Failure {
  constructor(
    message: string,
    readonly code?: string,
  ) {
    super(message);
  }
}

interface Queued {
  readonly text: string;
  readonly prepared?: Request['prepared'];
  result?: Result;
}

/** This is one connection. It is made at the first use, and again after any error. */
export class PostgresDatabase implements Database {
  inTransaction = false;
  shards: readonly PostgresDatabase[] | undefined;
  /** This runs in the same round trip as the commit of each writing transaction. */
  beforeCommit: string | undefined;

  private readonly worker: Worker;
  private readonly port: MessagePort;
  private readonly signal = new Int32Array(new SharedArrayBuffer(4));
  private readonly preparedNames = new Map<string, string>();
  private queue: Queued[] = [];
  private queuedBytes = 0;
  /** PostgreSQL works on these statements while the caller makes the next ones. */
  private sent: readonly Queued[] = [];
  private hasBegun = false;
  private lastId = 0;
  private rest: { untilMs: number; failure: PostgresFailure } | undefined;

  constructor(
    readonly target: Target,
    private readonly purpose: Purpose,
  ) {
    const { port1, port2: port } = new MessageChannel();
    const setUp = `SET search_path = ${SCHEMA}; SET standard_conforming_strings = on; SET jit = off;
      SET statement_timeout = ${purpose.timeoutMs + ABANDONED_MS}; ${KEEP_ALIVE}; ${purpose.setUp ?? ''}`;
    const { connectWaitMs = CONNECT_WAIT_MS } = purpose;
    const workerData = {
      port,
      signal: this.signal,
      settings: { urls: target.urls, name: purpose.name, setUp, connectWaitMs },
    };
    const script = new URL('./connection-thread.js', import.meta.url);
    this.worker = new Worker(script, {
      workerData,
      transferList: [port],
      resourceLimits: { maxYoungGenerationSizeMb: 6 },
    });
    this.worker.unref();
    this.port = port1;
  }

  prepare(text: string): Statement<unknown> {
    return new PostgresStatement(this, translate(text));
  }

  exec(text: string): void {
    this.later(text);
  }

  writeRows(text: string, rows: Iterable<Values>, values: readonly unknown[]): void {
    const [start, end] = text.split(MANY_ROWS).map((part) => translate(part)(values));
    let columns: Values[number][][] = [];
    const write = (): void => {
      const table = columns.map((column) => `unnest(${arrayOf(column)})`).join(', ');
      this.later(`${start}(SELECT ${table})${end}`);
      columns = [];
    };
    for (const row of rows) {
      for (let i = 0; i < row.length; i++) (columns[i] ??= []).push(row[i]!);
      if (columns[0]!.length === ROWS_A_WRITE) write();
    }
    if (columns.length > 0) write();
  }

  transaction<Value>(work: () => Value): (() => Value) & { immediate(): Value } {
    const read = (): Value => this.within('BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY', work);
    const immediate = (): Value =>
      this.within('BEGIN ISOLATION LEVEL READ COMMITTED', work, this.beforeCommit);
    return Object.assign(read, { immediate });
  }

  close(): void {
    for (const db of this.shards ?? [this]) {
      db.port.close();
      void db.worker.terminate();
    }
  }

  /** The text is in PostgreSQL's own dialect, with its values in place. */
  query(text: string): Result {
    return this.later(text)();
  }

  /** This is for a query that runs very often, and takes longer to plan than to run. */
  queryPrepared(text: string, values: string[]): Result {
    const name = getOrAdd(this.preparedNames, text, () => `weir_${this.preparedNames.size}`);
    const queued: Queued = { text, prepared: { name, values } };
    if (this.queue.length > 0) this.flush();
    this.queue.push(queued);
    this.flush();
    return queued.result!;
  }

  /** The statement may wait for the next one. The result sends it, if need be, and gives its outcome. */
  later(text: string): () => Result {
    const queued: Queued = { text };
    this.queue.push(queued);
    this.queuedBytes += text.length;
    if (!this.inTransaction) this.flush();
    else if (this.queuedBytes >= QUEUED_BYTES) this.flush('without waiting');
    return () => {
      if (!queued.result) this.flush();
      return queued.result!;
    };
  }

  *rowsOf(text: string): Generator<Result> {
    const isOwn = !this.inTransaction;
    if (isOwn) this.begin('BEGIN READ ONLY');
    const cursor = `cursor_${this.lastId}`;
    try {
      this.later(`DECLARE ${cursor} NO SCROLL CURSOR FOR ${text}`);
      for (let page; (page = this.query(`FETCH ${ROWS_A_FETCH} FROM ${cursor}`)).rows.length > 0;)
        yield page;
    } finally {
      if (isOwn && this.inTransaction) this.commit();
    }
  }

  private within<Value>(begin: string, work: () => Value, last?: string): Value {
    if (this.inTransaction) return work();
    this.begin(begin);
    try {
      const value = work();
      if (!this.inTransaction) throw new PostgresFailure('a transaction went on after an error');
      if (last) this.queue.push({ text: last });
      this.commit();
      return value;
    } catch (error) {
      if (this.inTransaction) this.drop();
      throw error;
    }
  }

  private begin(text: string): void {
    this.inTransaction = true;
    this.later(text);
  }

  private commit(): void {
    this.queue.push({ text: 'COMMIT' });
    this.flush();
    this.inTransaction = this.hasBegun = false;
  }

  private drop(): void {
    this.port.postMessage({ id: ++this.lastId } satisfies Request);
    this.inTransaction = this.hasBegun = false;
    this.queue = [];
    this.sent = [];
    this.queuedBytes = 0;
  }

  private flush(how?: 'without waiting'): void {
    const { queue, rest } = this;
    this.queue = [];
    this.queuedBytes = 0;
    try {
      if (rest && performance.now() < rest.untilMs) throw rest.failure;
      const text = queue.map((queued) => queued.text).join(';\n');
      this.collect();
      if (queue.length === 0) return;
      this.port.postMessage({
        id: ++this.lastId,
        text,
        prepared: queue[0]!.prepared,
        continues: this.hasBegun,
      } satisfies Request);
      this.sent = queue;
      this.hasBegun = this.inTransaction;
      if (!how) this.collect();
    } catch (error) {
      this.drop();
      if (error !== rest?.failure) {
        this.rest = {
          untilMs: performance.now() + (this.purpose.restMs ?? 0),
          failure: error as PostgresFailure,
        };
      }
      throw error;
    }
  }

  private collect(): void {
    if (this.sent.length === 0) return;
    const results = this.awaitResults();
    this.sent.forEach((queued, place) => (queued.result = results[place]));
    this.sent = [];
  }

  private awaitResults(): Result[] {
    const { port, signal, target, lastId: id } = this;
    const isStarting = Atomics.load(signal, 0) === 0;
    const waitMs = Math.max(this.purpose.timeoutMs, isStarting ? FIRST_WAIT_MS : 0);
    const deadlineMs = performance.now() + waitMs;
    for (;;) {
      const replies = Atomics.load(signal, 0);
      const reply = receiveMessageOnPort(port)?.message as Reply | undefined;
      if (reply?.id === id && 'results' in reply) return reply.results;
      if (reply?.id === id && 'error' in reply) {
        const advice = ADVICE.find(([code]) => code.test(reply.code ?? ''))?.[1];
        const cause = advice ? `${advice} (${reply.error})` : reply.error;
        throw new PostgresFailure(`${target.label}: ${cause}`, reply.code);
      }
      if (reply) continue;
      const leftMs = deadlineMs - performance.now();
      if (leftMs <= 0)
        throw new PostgresFailure(`${target.label}: it has not answered in ${waitMs / 1000} s`);
      Atomics.wait(signal, 0, replies, leftMs);
    }
  }
}

class PostgresStatement implements Statement<unknown> {
  private shape: 'object' | 'first' | 'array' = 'object';

  constructor(
    private readonly db: PostgresDatabase,
    private readonly fill: (values: readonly unknown[]) => string,
  ) {}

  get(...values: unknown[]): unknown {
    return this.all(...values)[0];
  }

  all(...values: unknown[]): unknown[] {
    return this.shaped(this.db.query(this.fill(values)));
  }

  *iterate(...values: unknown[]): Generator<unknown> {
    for (const page of this.db.rowsOf(this.fill(values))) yield* this.shaped(page);
  }

  run(...values: unknown[]): { readonly changes: number } {
    const result = this.db.later(this.fill(values));
    return {
      get changes() {
        return result().changes;
      },
    };
  }

  pluck(): this {
    this.shape = 'first';
    return this;
  }

  raw(): this {
    this.shape = 'array';
    return this;
  }

  private shaped({ columns, rows }: Result): unknown[] {
    if (this.shape === 'array') return rows;
    if (this.shape === 'first') return rows.map(([first]) => first);
    return rows.map((row) => Object.fromEntries(columns.map((name, place) => [name, row[place]])));
  }
}

/** The result is the first database, which has the others as its `shards`. */
export function connect(targets: readonly Target[], purpose: Purpose): PostgresDatabase {
  const all = targets.map((target) => new PostgresDatabase(target, purpose));
  if (all.length > 1) all[0]!.shards = all;
  return all[0]!;
}
