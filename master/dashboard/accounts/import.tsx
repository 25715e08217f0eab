import type { VNode } from 'preact';
import { useRef, useState } from 'preact/hooks';
import { messageOf } from '../../../shared/failure.js';
import { counted } from '../../../shared/text/words.js';
import type { ImportLine, ImportProgress, ImportResult } from '../../admin/answers.js';
import { closeDialog } from '../adjust/state.js';
import { call, newRequestId, queryText, Rejected, type Query } from '../data/api.js';
import { refreshAll } from '../data/live.js';
import { Notice } from '../parts/layout.js';
import { Name } from '../parts/names.js';
import { Table } from '../parts/table.js';
import { sentence, visible } from '../text/words.js';

const STAGES = {
  reading: 'Reading the file',
  checking: 'Checking the rows',
  hashing: 'Hashing the passwords',
  saving: 'Saving the accounts',
};

/** The server asks these questions where a file could be read in two ways. */
const QUESTIONS = {
  dates: {
    title: 'How are the dates written?',
    answers: { dmy: 'Day first: 31/01/2027', mdy: 'Month first: 01/31/2027' },
  },
  decimal: {
    title: 'How is one and a half written?',
    answers: { point: 'With a point: 1.5', comma: 'With a comma: 1,5' },
  },
  encoding: {
    title: 'Which encoding does the file have?',
    answers: {
      'windows-1252': 'Western European',
      'windows-1250': 'Central European',
      'windows-1251': 'Cyrillic',
      'windows-1254': 'Turkish',
      'windows-1256': 'Arabic or Persian',
      gb18030: 'Chinese',
      shift_jis: 'Japanese',
      'euc-kr': 'Korean',
    },
  },
};

/** The import that follows a check sends the very bytes and answers that were checked. */
interface Upload {
  readonly id: string;
  readonly file: string;
  readonly bytes: Blob;
  readonly answers: Query;
}

type Step =
  | { readonly progress: Partial<ImportProgress>; readonly dryRun: boolean }
  | { readonly result: ImportResult }
  | { readonly error: string; readonly inDoubt: boolean };

async function sendUpload(
  { id, bytes, answers }: Upload,
  dryRun: boolean,
  onProgress: (progress: ImportProgress) => void,
): Promise<ImportResult> {
  const path = `import${queryText({ ...answers, ...(dryRun ? { dry_run: 1 } : { id }) })}`;
  const last = await call(path, { method: 'POST', body: bytes }, async ({ body }) => {
    const reader = body!.pipeThrough(new TextDecoderStream()).getReader();
    for (let rest = ''; ;) {
      const { value } = await reader.read();
      if (value === undefined) throw new Error('the answer was cut short');
      const lines = (rest + value).split('\n');
      rest = lines.pop()!;
      for (const line of lines.map((text) => JSON.parse(text) as ImportLine)) {
        if ('stage' in line) onProgress(line);
        else return line;
      }
    }
  });
  if ('error' in last) throw new Error(last.error);
  return last.result;
}

/** A file is always checked first, and can be imported only if no row is bad. */
export function ImportForm(): VNode {
  const [upload, setUpload] = useState<Upload>();
  const [step, setStep] = useState<Step>();
  const input = useRef<HTMLInputElement>(null);

  const run = async (next: Upload, dryRun: boolean): Promise<void> => {
    setUpload(next);
    setStep({ progress: {}, dryRun });
    try {
      const result = await sendUpload(next, dryRun, (progress) => setStep({ progress, dryRun }));
      setStep({ result });
    } catch (error) {
      setStep({ error: messageOf(error), inDoubt: !dryRun && !(error instanceof Rejected) });
    }
    if (!dryRun) refreshAll();
  };
  const choose = async (): Promise<void> => {
    const file = input.current!.files![0];
    if (!file) return;
    const bytes = await file.arrayBuffer().catch(() => undefined);
    // An input that keeps its file would not notice the same one again, once it is mended.
    input.current!.value = '';
    if (!bytes) return setStep({ error: 'the file cannot be read', inDoubt: false });
    await run({ id: newRequestId(), file: file.name, bytes: new Blob([bytes]), answers: {} }, true);
  };
  const answer = (answers: Query): void =>
    void run({ ...upload!, answers: { ...upload!.answers, ...answers } }, true);

  const busy = step && 'progress' in step;
  const result = step && 'result' in step ? step.result : undefined;
  const inDoubt = step && 'error' in step && step.inDoubt;
  const ready = result?.dry_run && !result.ask && result.error_count === 0;
  return (
    <div class="import">
      <p class="muted">
        A CSV or TSV file, with a header of field names such as <code>name</code>, <code>plan</code>
        , <code>total</code>, <code>expires_at</code> and <code>password</code>. It is checked
        first. Then all of its rows are imported, or none.
      </p>
      <div class="tools">
        <button aria-disabled={busy} onClick={() => busy || input.current!.click()}>
          {upload ? 'Choose another file' : 'Choose a file'}
        </button>
        {upload && <Name text={upload.file} />}
        <input ref={input} type="file" hidden onChange={() => void choose()} />
      </div>
      {busy && <Progress {...step} />}
      {result?.ask ? (
        <Question ask={result.ask} onAnswer={answer} />
      ) : (
        result && <Outcome {...result} />
      )}
      {step && 'error' in step && (
        <Notice tone="bad" title={sentence(step.error)}>
          {inDoubt && <p>It may have been done. Trying again here is safe, as it counts once.</p>}
        </Notice>
      )}
      <footer class="tools">
        <button onClick={closeDialog}>
          {result?.imported || busy || inDoubt ? 'Close' : 'Cancel'}
        </button>
        {!result?.imported && (
          <button
            class="primary"
            aria-disabled={!ready && !inDoubt}
            onClick={() => (ready || inDoubt) && void run(upload!, false)}
          >
            {inDoubt ? 'Try again' : ready ? `Import ${counted(result.rows, 'row')}` : 'Import'}
          </button>
        )}
      </footer>
    </div>
  );
}

function Progress({ progress, dryRun }: Extract<Step, { progress: unknown }>): VNode {
  const { stage, done, total } = progress;
  const share = done && total ? done / total : undefined;
  return (
    <label class="field">
      <span>
        {dryRun && 'Dry run. '}
        {stage ? STAGES[stage] : 'Sending the file'}
        {share ? `: ${Math.floor(100 * share)}%` : '…'}
      </span>
      {share ? <progress key="share" value={share} /> : <progress key="unknown" />}
      {!dryRun && (
        <small class="muted">If you close this, it goes on, and then shows under Changes.</small>
      )}
    </label>
  );
}

function Question(props: {
  ask: keyof typeof QUESTIONS;
  onAnswer: (answer: Query) => void;
}): VNode {
  const { title, answers } = QUESTIONS[props.ask];
  return (
    <Notice tone="warn" title={title}>
      <div class="tools">
        {Object.entries(answers).map(([value, label]) => (
          <button onClick={() => props.onAnswer({ [props.ask]: value })}>{label}</button>
        ))}
      </div>
    </Notice>
  );
}

function Outcome(result: ImportResult): VNode {
  const { imported, rows, added, updated, unchanged, warnings, errors } = result;
  if (result.repeated)
    return (
      <Notice tone="good" title="An earlier try had gone through. The file was imported once." />
    );
  if (result.error_count > 0) {
    const unlisted = result.error_count - errors.length;
    return (
      <>
        <Notice
          tone="bad"
          title={`The file has ${counted(result.error_count, 'error')}. Nothing was imported.`}
        >
          <p>
            Mend it, and choose it again.{unlisted > 0 && ` The first ${errors.length} follow.`}
          </p>
        </Notice>
        <div class="scrolls" tabIndex={0}>
          <Table
            rows={errors}
            keyOf={(error) => errors.indexOf(error)}
            columns={{
              Line: ({ line }) => line,
              Column: ({ column }) => column && visible(column),
              Problem: ({ message }) => <Name text={sentence(message)} />,
            }}
          />
        </div>
      </>
    );
  }
  const title = imported
    ? `Imported ${counted(rows, 'row')}.`
    : 'The file is good. Nothing has changed yet.';
  return (
    <Notice tone={warnings.length > 0 ? 'warn' : 'good'} title={title}>
      <p>
        {added} new, {updated} changed, {unchanged} the same as before.
      </p>
      {warnings.map((warning) => (
        <p>
          <Name text={sentence(warning)} />
        </p>
      ))}
    </Notice>
  );
}
