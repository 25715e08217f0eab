import type { ComponentChildren, VNode } from 'preact';
import { useRef, useState } from 'preact/hooks';
import { formatBytes } from '../../../shared/bytes.js';
import { messageOf } from '../../../shared/failure.js';
import { parseSize } from '../../../shared/text/values.js';
import type { AdjustmentResult, ResetBody } from '../../admin/answers.js';
import { post, Rejected } from '../data/api.js';
import {
  gaugeOf,
  limitedWindows,
  suggestedTopup,
  WINDOW_TITLES,
  type Gauge,
} from '../data/limits.js';
import { refreshAll } from '../data/live.js';
import { Choice, Field, onSubmit } from '../parts/inputs.js';
import { Notice } from '../parts/layout.js';
import { Time } from '../parts/time.js';
import { sentence } from '../text/words.js';
import {
  pendingChange,
  receipt,
  type CounterChange,
  type PendingChange,
  type UndoChange,
} from './state.js';

export function ChangeForm({ change }: { change: PendingChange }): VNode {
  if (change.type === 'undo') return <UndoForm change={change} />;
  return change.type === 'topup' ? <TopupForm change={change} /> : <ResetForm change={change} />;
}

interface Props {
  change: PendingChange;
  /** This is the label of the button that sends the change. */
  action: string;
  /** `send` is undefined while the fields are not valid. */
  send: ((body: ResetBody) => Promise<AdjustmentResult>) | undefined;
  children: ComponentChildren;
}

/** Every kind of change uses this form, so all have a note and can be tried again safely. */
function AdjustForm({ change, action, send, children }: Props): VNode {
  const { type, id, counter } = change;
  const [note, setNote] = useState('');
  const [sending, setSending] = useState(false);
  const [error, setError] = useState<string>();
  // Once a try may have been done, the next must be the very same request.
  const [inDoubt, setInDoubt] = useState(false);
  const button = useRef<HTMLButtonElement>(null);

  const done = (result: AdjustmentResult): void => {
    if (pendingChange.value === change) pendingChange.set(undefined);
    receipt.set(result);
    refreshAll();
  };
  const failed = (cause: unknown): void => {
    setSending(false);
    setError(sentence(messageOf(cause)));
    if (!(cause instanceof Rejected)) setInDoubt(true);
  };
  const submit = (): void => {
    if (!send || sending) return;
    button.current?.focus();
    setSending(true);
    send({ id, unit: counter.unit, uid: counter.uid, note }).then(done, failed);
  };

  return (
    <form onSubmit={onSubmit(submit)}>
      <fieldset disabled={sending || inDoubt}>
        {children}
        <Field label="Note for the record (optional)" value={note} onInput={setNote} />
      </fieldset>
      {error && (
        <Notice tone="bad" title={error}>
          {inDoubt && (
            <p>
              It may have been done. Trying again here is safe, as it counts once. If you close this
              instead, look under Changes before you make another.
            </p>
          )}
        </Notice>
      )}
      <footer class="tools">
        <button
          type="button"
          autofocus={type !== 'topup'}
          onClick={() => pendingChange.set(undefined)}
        >
          {sending || inDoubt ? 'Close' : 'Cancel'}
        </button>
        <button
          ref={button}
          class={type === 'topup' ? 'primary' : 'danger'}
          aria-disabled={!send || sending}
        >
          {sending ? 'Sending…' : inDoubt ? 'Try again' : action}
        </button>
      </footer>
    </form>
  );
}

/** The amount may be written as in the rules, or with a space as the dashboard shows sizes. */
function bytesIn(amount: string): number | undefined {
  try {
    const bytes = parseSize(amount.trim().replace(/\s+(?=[a-z]+$)/i, ''));
    return bytes > 0 && bytes < Infinity ? bytes : undefined;
  } catch {
    return undefined;
  }
}

function TopupForm({ change }: { change: CounterChange }): VNode {
  const [window, setWindow] = useState(change.window);
  const [typed, setTyped] = useState<string>();
  const gauge = gaugeOf(change.counter, window);
  const amount = typed ?? formatBytes(suggestedTopup(gauge));
  const bytes = bytesIn(amount);
  const limited = limitedWindows(change.counter);
  const options = Object.fromEntries(limited.map(({ window }) => [window, WINDOW_TITLES[window]]));
  return (
    <AdjustForm
      change={change}
      action={bytes ? `Add ${formatBytes(bytes)}` : 'Add'}
      send={bytes ? (body) => post('topup', { ...body, bytes, window }) : undefined}
    >
      {limited.length > 1 && (
        <Choice label="Limit to raise" options={options} value={window} onChange={setWindow} />
      )}
      <Field label="Amount" value={amount} onInput={setTyped} autofocus />
      <p class={bytes ? 'muted' : 'bad'} aria-live="polite">
        {bytes ? (
          <Effect gauge={gauge} bytes={bytes} />
        ) : (
          'Write a size above 0, such as 500m or 1.5 GiB.'
        )}
      </p>
    </AdjustForm>
  );
}

function Effect({ gauge, bytes }: { gauge: Gauge; bytes: number }): VNode {
  const limit = (gauge.limit ?? 0) + bytes;
  const left = limit - gauge.used;
  return (
    <>
      The {WINDOW_TITLES[gauge.window].toLowerCase()} limit becomes{' '}
      <span class="size">{formatBytes(limit)}</span> until <Time at={gauge.resets_at} />,{' '}
      {left > 0 ? (
        <span class="size">with {formatBytes(left)} left.</span>
      ) : (
        <b class="bad">and is still spent.</b>
      )}
    </>
  );
}

function ResetForm({ change }: { change: CounterChange }): VNode {
  const { uid, month } = change.counter;
  return (
    <AdjustForm change={change} action="Reset to zero" send={(body) => post('reset', body)}>
      <p>
        This forgives the <b>{formatBytes(month.used)}</b> used this month, and zeroes the day and
        the quarter hour too. You can undo it under Changes.
      </p>
      <p class="muted">
        History stays as it is, and so{' '}
        {uid === null ? "do users' own counters" : "does the site's total"}.
      </p>
    </AdjustForm>
  );
}

function UndoForm({ change }: { change: UndoChange }): VNode {
  const { entry } = change;
  return (
    <AdjustForm
      change={change}
      action="Undo it"
      send={({ note }) => post('undo', { id: entry.id, note })}
    >
      {entry.type === 'topup' ? (
        <p>
          This takes back the <b>{formatBytes(entry.bytes)}</b> added to the{' '}
          {entry.window === 'total' ? 'total' : WINDOW_TITLES[entry.window].toLowerCase()} on{' '}
          <Time at={entry.at} />.
        </p>
      ) : (
        <p>
          The bytes that the reset of <Time at={entry.at} /> forgave will count again.
        </p>
      )}
      <p class="muted">If that leaves a limit spent, it takes effect at once.</p>
    </AdjustForm>
  );
}
