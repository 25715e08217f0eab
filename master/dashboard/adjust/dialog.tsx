import type { VNode } from 'preact';
import { useLayoutEffect, useRef } from 'preact/hooks';
import { formatBytes } from '../../../shared/bytes.js';
import { post } from '../data/api.js';
import { WINDOW_TITLES } from '../data/limits.js';
import { useStatus } from '../data/live.js';
import { useObservable } from '../data/observable.js';
import { restoreFocus } from '../parts/focus.js';
import { Name, SiteName } from '../parts/names.js';
import { ReplicaNotice } from '../parts/replica-notice.js';
import { Time } from '../parts/time.js';
import { AdjustForm } from './form.js';
import { pendingChange, type CounterChange, type PendingChange, type UndoChange } from './state.js';
import { TopupForm } from './topup.js';

const TITLES = { topup: 'Top up', reset: 'Reset', undo: 'Undo a change for' };

/** The dialog lives outside the pages, so that no refresh can close it under the operator. */
export function AdjustDialog(): VNode | undefined {
  const open = useObservable(pendingChange);
  return open && <Dialog key={open.id} open={open} />;
}

function Dialog({ open }: { open: PendingChange }): VNode {
  const { type, counter } = open;
  const status = useStatus();
  const dialog = useRef<HTMLDialogElement>(null);
  useLayoutEffect(() => {
    dialog.current!.showModal();
    if (document.activeElement instanceof HTMLInputElement) document.activeElement.select();
    return () => queueMicrotask(() => restoreFocus(open.opener));
  }, []);
  const close = (): void => pendingChange.set(undefined);
  // A form stays through a change of role, because its request may have been carried out.
  const { current: onReplica } = useRef(status.role === 'replica');
  return (
    <dialog ref={dialog} aria-labelledby="dialog-title" onClose={close}>
      <h2 id="dialog-title">
        {TITLES[type]} {counter.uid === null ? 'the total' : <Name text={counter.uid} />} in{' '}
        <SiteName unit={counter.unit} />
      </h2>
      {onReplica ? (
        <>
          <ReplicaNotice status={status} />
          <footer class="tools">
            <button onClick={close}>Close</button>
          </footer>
        </>
      ) : (
        formOf(open)
      )}
    </dialog>
  );
}

function formOf(open: PendingChange): VNode {
  if (open.type === 'undo') return <UndoForm change={open} />;
  return open.type === 'topup' ? <TopupForm change={open} /> : <ResetForm change={open} />;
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
          {WINDOW_TITLES[entry.window].toLowerCase()} on <Time at={entry.at} />.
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
