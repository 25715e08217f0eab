// `pg` is asynchronous, and the ledger's code is not. So each connection runs on this thread, and its
// caller sleeps until the answer is there.
import { workerData, type MessagePort } from 'node:worker_threads';
import pg from 'pg';
import { TLS_OPTIONS } from '../../shared/config/postgres.js';
import { codeOf, messageOf } from '../../shared/failure.js';
import { waitForSlowAddresses } from '../../shared/net/connect.js';
import { readPem } from '../../shared/text/pem.js';

export interface ConnectionSettings {
  /** These lead to one database, and the first that takes writes is used. */
  readonly urls: readonly string[];
  /** PostgreSQL shows the connection under this name. */
  readonly name: string;
  /** These statements run on each new connection. */
  readonly setUp: string;
  readonly connectWaitMs: number;
}

export interface Result {
  readonly columns: string[];
  readonly rows: unknown[][];
  readonly changes: number;
}

/** A request without text drops the connection, and is not answered. */
export interface Request {
  readonly id: number;
  readonly text?: string;
  /** With these, the text is one statement, which the connection plans once and keeps by its name. */
  readonly prepared?: { readonly name: string; readonly values: string[] };
  /** The text goes on with a transaction, so it must not run on a new connection. */
  readonly continues?: boolean;
}

export type Reply = { id: number } & (
  { results: Result[] } | { error: string; code: string | undefined }
);

const { BOOL, INT2, INT4, INT8, FLOAT8, NUMERIC } = pg.types.builtins;
const NUMBERS: number[] = [INT2, INT4, INT8, FLOAT8, NUMERIC];

const { port, signal, settings } = workerData as {
  port: MessagePort;
  signal: Int32Array;
  settings: ConnectionSettings;
};
let client: pg.Client | undefined;
let lastId = 0;
let preferred = 0;

waitForSlowAddresses();

/** Values come back as SQLite gives them. `literalOf` says why text is escaped. */
function parserOf(type: number): (text: string) => unknown {
  if (type === BOOL) return (text) => Number(text === 't');
  if (NUMBERS.includes(type)) return Number;
  return (text) =>
    text.includes('\x01') ? text.replaceAll('\x01\x03', '\0').replaceAll('\x01\x04', '\x01') : text;
}

async function connectTo(url: string): Promise<pg.Client> {
  const fresh = new pg.Client({
    connectionString: url,
    application_name: settings.name,
    connectionTimeoutMillis: settings.connectWaitMs,
    keepAlive: true,
    keepAliveInitialDelayMillis: 5000,
    types: { getTypeParser: parserOf as typeof pg.types.getTypeParser },
  });
  // `pg` has read the certificates as UTF-8, and lets no option replace what a URL names.
  for (const [name, option] of Object.entries(TLS_OPTIONS)) {
    const file = new URL(url).searchParams.get(name);
    if (file && fresh.ssl) Object.assign(fresh.ssl, { [option]: readPem(file) });
  }
  fresh.on('error', () => client === fresh && drop());
  try {
    await fresh.connect();
    const { rows } = await fresh.query<{ standby: number }>(
      'SELECT pg_is_in_recovery() AS standby',
    );
    if (rows[0]!.standby) throw Object.assign(new Error('it is a standby'), { code: '25006' });
    await fresh.query(settings.setUp);
    return fresh;
  } catch (error) {
    fresh.end().catch(() => {});
    if (messageOf(error) === 'timeout expired') {
      const waited = `it has not accepted a connection in ${settings.connectWaitMs / 1000} s`;
      throw new Error(waited, { cause: error });
    }
    if (!messageOf(error).includes('client password must be')) throw error;
    const advice = 'it wants a password; give password_file= or password_env=';
    throw new Error(advice, { cause: error });
  }
}

/** The next attempt starts with another host, even if the caller has given up on this one. */
async function connect(): Promise<pg.Client> {
  const { urls } = settings;
  const errors: unknown[] = [];
  while (errors.length < urls.length) {
    const place = preferred;
    preferred = (place + 1) % urls.length;
    try {
      const fresh = await connectTo(urls[place]!);
      preferred = place;
      return fresh;
    } catch (error) {
      errors.push(error);
    }
  }
  throw errors.find((error) => error instanceof pg.DatabaseError) ?? errors[0];
}

function drop(): void {
  client?.connection.stream.destroy();
  client = undefined;
}

async function run({ id, continues, prepared }: Request, text: string): Promise<Result[]> {
  if (!client && continues) throw new Error('the connection was lost');
  const used = client ?? (await connect());
  if (id !== lastId) {
    await used.end();
    throw new Error('nobody waits for this any more');
  }
  client = used;
  const results = [await used.query({ text, ...prepared, rowMode: 'array' })].flat();
  return results.map(({ fields, rows, rowCount }) => ({
    columns: fields.map(({ name }) => name),
    rows,
    changes: rowCount ?? 0,
  }));
}

function reply(message: Reply): void {
  port.postMessage(message);
  Atomics.add(signal, 0, 1);
  Atomics.notify(signal, 0);
}

port.on('message', (request: Request) => {
  const { id, text } = request;
  lastId = id;
  if (text === undefined) return drop();
  run(request, text).then(
    (results) => reply({ id, results }),
    (error: unknown) => {
      // A new connection ends the transaction, and finds the new primary after a failover.
      if (id === lastId) drop();
      reply({ id, error: messageOf(error), code: codeOf(error) });
    },
  );
});
