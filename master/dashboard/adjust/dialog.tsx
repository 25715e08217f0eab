import type { ComponentChildren, VNode } from 'preact';
import { useLayoutEffect, useRef } from 'preact/hooks';
import { useStatus } from '../data/live.js';
import { useObservable } from '../data/observable.js';
import { restoreFocus } from '../parts/layout.js';
import { ReplicaNotice } from '../parts/replica-notice.js';
import { closeDialog, currentDialog, openDialog, type OpenDialog } from './state.js';

/** The dialog lives outside the pages, so that no refresh can close it under the operator. */
export function CurrentDialog(): VNode | undefined {
  const open = useObservable(currentDialog);
  return open && <Dialog key={open.key} open={open} />;
}

function Dialog({ open }: { open: OpenDialog }): VNode {
  const status = useStatus();
  const dialog = useRef<HTMLDialogElement>(null);
  useLayoutEffect(() => {
    dialog.current!.showModal();
    if (document.activeElement instanceof HTMLInputElement) document.activeElement.select();
    return () => queueMicrotask(() => restoreFocus(open.opener));
  }, []);
  // A form stays through a change of role, because its request may have been carried out.
  const { current: onReplica } = useRef(status.role === 'replica');
  return (
    <dialog ref={dialog} aria-labelledby="dialog-title" onClose={closeDialog}>
      <h2 id="dialog-title">{open.title}</h2>
      {onReplica ? (
        <>
          <ReplicaNotice status={status} />
          <footer class="tools">
            <button onClick={closeDialog}>Close</button>
          </footer>
        </>
      ) : (
        open.content
      )}
    </dialog>
  );
}

interface ButtonProps {
  label: string;
  /** The dialog's title is the label and then this, or the label alone. */
  subject?: ComponentChildren;
  primary?: boolean;
  /** The dialog keeps these children as they were at the click. */
  children: ComponentChildren;
}

export function DialogButton({ label, subject, primary, children }: ButtonProps): VNode {
  const title = (
    <>
      {label} {subject}
    </>
  );
  return (
    <button class={primary ? 'primary' : undefined} onClick={() => openDialog(title, children)}>
      {label}
    </button>
  );
}
