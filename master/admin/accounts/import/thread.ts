// Each import has this thread to itself, so that reading, hashing and checking hold up no grant.
import { hash } from 'node:crypto';
import { parentPort, workerData } from 'node:worker_threads';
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

function hashPasswords(rows: readonly AccountRow[]): void {
  const withPassword = rows.filter(({ input }) => input.password);
  const plain = withPassword.filter(({ input }) => !isBcryptHash(input.password!)).length;
  const cost = costForBatch(plain);
  if (cost < FULL_COST) {
    problems.warnings.push(
      `to save time, the hashes of these ${plain} passwords are ${2 ** (FULL_COST - cost)} times cheaper to guess than usual; ` +
        `for full strength give bcrypt hashes, or import at most ${MAX_PASSWORDS_AT_FULL_COST} passwords at a time`,
    );
  }
  const progress = reporter('hashing', withPassword.length);
  const isStored = !dryRun && problems.errorCount === 0;
  for (const [done, row] of withPassword.entries()) {
    row.passwordHash = isStored ? hashPasswordSync(row.input.password!, cost) : 'not stored';
    if (isStored) progress(done + 1);
  }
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
hashPasswords(rows);
const publicPart = ({ name, input, term }: AccountRow): unknown => [
  name,
  { ...input, password: !input.password },
  term,
];
send({ digest: hash('sha256', JSON.stringify(rows.map(publicPart))) });
port.once('message', (request: CheckRequest) => send({ checked: check(rows, request) }));
