import type { VNode } from 'preact';
import { useLayoutEffect, useRef } from 'preact/hooks';
import { useStatus } from '../data/live.js';
import { useObservable } from '../data/observable.js';
import { restoreFocus } from '../parts/layout.js';
import { Name, SiteName } from '../parts/names.js';
import { ReplicaNotice } from '../parts/replica-notice.js';
import { ChangeForm } from './form.js';
import { pendingChange, type PendingChange } from './state.js';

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
        <ChangeForm change={open} />
      )}
    </dialog>
  );
}
