import { on } from 'node:events';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { Worker } from 'node:worker_threads';
import * as v from 'valibot';
import type { RecordChange } from '../../../../shared/accounts/records.js';
import { MIB } from '../../../../shared/bytes.js';
import { codeOf, Failure } from '../../../../shared/failure.js';
import { HttpError, readBody } from '../../../../shared/net/http.js';
import { parseSwitch } from '../../../../shared/text/values.js';
import { shown } from '../../../../shared/text/words.js';
import type { Server } from '../../../server.js';
import { AUDITED, changeOnce } from '../../changes/commit.js';
import { requireRollUp } from '../../http/disk.js';
import * as field from '../../http/fields.js';
import { requireMaster, type AdminContext, type Call, type Route } from '../../http/route.js';
import { lookupsOf } from '../lookups.js';
import type { ImportCounts } from './changes.js';
import { noProblems, type ImportProblems, type RowError } from './problems.js';
import type {
  Checked,
  CheckRequest,
  FromImportThread,
  ImportJob,
  ImportProgress,
} from './thread.js';

const MAX_IMPORT_BYTES = 32 * MIB;
const MAX_THREAD_HEAP_MIB = 400;
const SAVING_PROGRESS_MS = 2000;

export interface ImportResult extends ImportCounts {
  /** This is false after a dry run, and when any row has an error. */
  readonly imported: boolean;
  readonly dry_run: boolean;
  /** An import with this `id` was done before, and nothing has changed. */
  readonly repeated: boolean;
  readonly rows: number;
  readonly warnings: readonly string[];
  readonly error_count: number;
  readonly errors: readonly RowError[];
  readonly ask: ImportProblems['ask'];
}

/** The answer is lines of JSON: any number with progress, and then a result or an error. */
export type ImportLine = ImportProgress | { result: ImportResult } | { error: string };

function parseEncoding(text: string): string {
  try {
    return new TextDecoder(text).encoding;
  } catch {
    throw new Failure(`${shown(text)} is not known; expected one like windows-1252 or gbk`);
  }
}

const FIELDS = {
  dry_run: v.optional(field.parsed(parseSwitch), '0'),
  encoding: v.optional(field.parsed(parseEncoding)),
  dates: v.optional(field.choice(['dmy', 'mdy'])),
  decimal: v.optional(field.choice(['point', 'comma'])),
  ...AUDITED,
};

/** Each import takes much memory, so a server runs one at a time. */
const importing = new WeakSet<Server>();

/** The fields come from the query, as the body is the file. */
export const importRoute: Route = {
  method: 'POST',
  path: '/api/import',
  fields: FIELDS,
  async handle(call, context): Promise<void> {
    const { request, response } = call;
    const { server, log } = context;
    const values = field.readFields(FIELDS, call.query);
    const file = await readBody(request, MAX_IMPORT_BYTES);
    requireMaster(server);
    if (importing.has(server)) throw new HttpError(409, 'another import is running; wait for it');
    importing.add(server);
    response.writeHead(200, {
      'Content-Type': 'application/x-ndjson',
      'Cache-Control': 'no-store',
    });
    const tell = (line: ImportLine): void => void response.write(`${JSON.stringify(line)}\n`);
    try {
      tell({ result: await runImport(file, values, context, call, tell) });
    } catch (error) {
      const isKnown = error instanceof HttpError || error instanceof Failure;
      if (!isKnown) log.error({ err: error }, 'an import failed');
      tell({ error: isKnown ? error.message : "the import failed; see the server's log" });
    } finally {
      importing.delete(server);
      response.end();
    }
  },
};

/** This ends a change that is not to be stored. */
class NotStored extends Error {}

async function runImport(
  file: Buffer,
  { dry_run: dryRun, id, actor, note, ...options }: field.Values<typeof FIELDS>,
  context: AdminContext,
  call: Call,
  tell: (progress: ImportProgress) => void,
): Promise<ImportResult> {
  const job = {
    file,
    options,
    dryRun,
    timezone: context.config.timezone,
    place: context.store.place,
  };
  const thread = startImportThread(job, tell);
  let checked: Omit<Checked, 'pages'> = {
    rows: 0,
    added: 0,
    updated: 0,
    unchanged: 0,
    problems: noProblems(),
  };
  const resultOf = (imported: boolean, repeated: boolean): ImportResult => {
    const { rows, added, updated, unchanged, problems } = checked;
    const { warnings, errorCount, errors, ask } = problems;
    const counts = { rows, added, updated, unchanged };
    return {
      imported,
      dry_run: dryRun,
      repeated,
      ...counts,
      warnings,
      error_count: errorCount,
      errors,
      ask,
    };
  };
  let saving: NodeJS.Timeout | undefined;
  try {
    const { digest } = (await thread.next()) as { digest: string };
    const request = { action: 'account.import', id, actor, note, input: digest };
    const { repeated } = await changeOnce(context, call, request, async (requestId) => {
      await requireRollUp(context);
      const { zones, timezone, nowMs } = lookupsOf(context);
      const answer = await thread.next({ zones, timezone, nowMs, requestId });
      const { pages, ...rest } = (answer as { checked: Checked }).checked;
      checked = rest;
      await thread.stop();
      if (dryRun || checked.problems.errorCount > 0) throw new NotStored();
      if (call.response.destroyed) throw new HttpError(400, 'the client has left');
      const changes: RecordChange[] = [];
      for (let page; (page = pages.shift()); await nextTurn()) {
        changes.push(...(JSON.parse(page) as RecordChange[]));
      }
      // One transaction shows no progress, so the repeated line says only that the server is there.
      const tellOfSaving = (): void => tell({ stage: 'saving', done: 0, total: checked.rows });
      saving = setInterval(tellOfSaving, SAVING_PROGRESS_MS).unref();
      tellOfSaving();
      return { subject: '', detail: `${checked.added} added, ${checked.updated} changed`, changes };
    });
    return resultOf(!dryRun, repeated);
  } catch (error) {
    if (error instanceof NotStored) return resultOf(false, false);
    if (codeOf(error) !== 'ERR_WORKER_OUT_OF_MEMORY') throw error;
    throw new Failure('the file takes too much memory to read, so nothing has changed; split it');
  } finally {
    clearInterval(saving);
    await thread.stop();
  }
}

/** `next` sends a request, if given one, and waits for the next message that is not progress. */
function startImportThread(
  workerData: ImportJob,
  tell: (progress: ImportProgress) => void,
): { next(request?: CheckRequest): Promise<FromImportThread>; stop(): Promise<unknown> } {
  const resourceLimits = { maxOldGenerationSizeMb: MAX_THREAD_HEAP_MIB };
  const worker = new Worker(new URL('./thread.js', import.meta.url), {
    workerData,
    resourceLimits,
  });
  // An import that is being read must not keep a stopping server alive.
  worker.unref();
  const messages = on(worker, 'message');
  return {
    async next(request) {
      if (request) worker.postMessage(request);
      for (;;) {
        const [message] = (await messages.next()).value as [FromImportThread];
        if (!('progress' in message)) return message;
        tell(message.progress);
      }
    },
    stop: () => worker.terminate(),
  };
}
