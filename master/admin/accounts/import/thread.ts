// Each import has this thread to itself, so that reading, hashing and checking hold up no grant.
import { createHash } from 'node:crypto';
import { once } from 'node:events';
import { parentPort, Worker, workerData } from 'node:worker_threads';
import {
  costForBatch,
  FULL_COST,
  hashPasswordSync,
  isBcryptHash,
  MAX_PASSWORDS_AT_FULL_COST,
} from '../../../../shared/accounts/passwords.js';
import { inPieces } from '../../../../shared/collections.js';
import { Accounts } from '../../../ledger/accounts.js';
import { openReader, type StorePlace } from '../../../postgres/open-reader.js';
import { readsOf } from '../../../storage/store.js';
import type { Lookups } from '../lookups.js';
import { changesOf, type ImportCounts } from './changes.js';
import { noProblems, type ImportProblems, type ReadOptions } from './problems.js';
import { readAccountRows, type AccountRow } from './rows.js';
import { respell } from './spellings.js';
import { readTable } from './table.js';

const PROGRESS_EVERY_MS = 200;
/** The main thread parses a page in about a millisecond. */
const CHANGES_A_PAGE = 200;

export interface ImportJob {
  readonly file: Uint8Array;
  readonly options: ReadOptions;
  readonly dryRun: boolean;
  readonly timezone: string;
  readonly place: StorePlace;
}

/** The main thread sends this once the tables hold every change, and no other can begin. */
export type CheckRequest = Omit<Lookups, 'accounts' | 'stored'> & { readonly requestId: string };

export interface ImportProgress {
  readonly stage: 'reading' | 'hashing' | 'checking' | 'saving';
  readonly done: number;
  readonly total: number;
}

export interface Checked extends ImportCounts {
  readonly rows: number;
  readonly problems: ImportProblems;
  /** Each page is a list of changes as JSON, which is cheap to pass between threads. */
  readonly pages: string[];
}

/** The digest covers all rows but for their passwords, and tells a retry from another import. */
export type FromImportThread =
  { progress: ImportProgress } | { digest: string } | { checked: Checked };

const port = parentPort!;
const send = (message: FromImportThread): void => port.postMessage(message);
const { file, options, dryRun, timezone, place } = workerData as ImportJob;
const problems = noProblems();

function reporter(stage: ImportProgress['stage'], total: number): (done: number) => void {
  let nextMs = 0;
  return (done) => {
    if (done < total && performance.now() < nextMs) return;
    nextMs = performance.now() + PROGRESS_EVERY_MS;
    send({ progress: { stage, done, total } });
  };
}

function read(): AccountRow[] {
  const progress = reporter('reading', file.length);
  progress(0);
  const table = readTable(
    Buffer.from(file.buffer, file.byteOffset, file.length),
    options.encoding,
    problems,
  );
  respell(table, options, problems);
  const found = readAccountRows(table, timezone, problems);
  progress(file.length);
  return found;
}

async function hashPasswords(rows: readonly AccountRow[]): Promise<void> {
  const withPassword = rows.filter(({ input }) => input.password);
  const plain = withPassword.filter(({ input }) => !isBcryptHash(input.password!)).length;
  const cost = costForBatch(plain);
  if (cost < FULL_COST) {
    problems.warnings.push(
      `to save time, the hashes of these ${plain} passwords are ${2 ** (FULL_COST - cost)} times cheaper to guess than usual; ` +
        `for full strength give bcrypt hashes, or import at most ${MAX_PASSWORDS_AT_FULL_COST} passwords at a time`,
    );
  }
  if (dryRun || problems.errorCount > 0) {
    for (const row of withPassword) row.passwordHash = 'not stored';
    return;
  }
  const theirs = plain > 1 ? withPassword.splice(Math.ceil(withPassword.length / 2)) : [];
  const job = { passwords: theirs.map(({ input }) => input.password), cost };
  const script = new URL('./hash-thread.js', import.meta.url);
  const helping = theirs.length > 0 && once(new Worker(script, { workerData: job }), 'message');
  const total = withPassword.length + theirs.length;
  const progress = reporter('hashing', total);
  for (const [done, row] of withPassword.entries()) {
    row.passwordHash = hashPasswordSync(row.input.password!, cost);
    progress(Math.floor(((done + 1) * total) / withPassword.length));
  }
  const [hashes] = (helping ? await helping : [[]]) as [string[]];
  for (const [place, row] of theirs.entries()) row.passwordHash = hashes[place]!;
}

function check(rows: readonly AccountRow[], { requestId, ...known }: CheckRequest): Checked {
  const db = openReader(place);
  try {
    return db.transaction(() => {
      const stored = readsOf(db);
      const lookups = { ...known, stored, accounts: new Accounts(stored) };
      const progress = reporter('checking', rows.length);
      const { changes, ...counts } = changesOf(rows, lookups, requestId, problems, progress);
      problems.errors.sort((a, b) => a.line - b.line);
      const saved = dryRun || problems.errorCount > 0 ? [] : changes;
      const pages = Array.from(inPieces(saved, CHANGES_A_PAGE), (page) => JSON.stringify(page));
      return { ...counts, rows: rows.length, problems, pages };
    })();
  } finally {
    db.close();
  }
}

const rows = read();
await hashPasswords(rows);
const digest = createHash('sha256');
for (const { name, input, term } of rows) {
  digest.update(
    JSON.stringify([name, input.password ? { ...input, password: true } : input, term]),
  );
}
send({ digest: digest.digest('hex') });
port.once('message', (request: CheckRequest) => send({ checked: check(rows, request) }));
