import type { ComponentChildren, VNode } from 'preact';
import { useRef, useState } from 'preact/hooks';
import { messageOf } from '../../../shared/failure.js';
import type { AdjustmentResult, ResetBody } from '../../admin/answers.js';
import { Rejected } from '../data/api.js';
import { refreshAll } from '../data/live.js';
import { Field, onSubmit } from '../parts/inputs.js';
import { Notice } from '../parts/layout.js';
import { sentence } from '../text/words.js';
import { pendingChange, receipt, type PendingChange } from './state.js';

interface Props {
  change: PendingChange;
  /** This is the label of the button that sends the change. */
  action: string;
  /** `send` is undefined while the fields are not valid. */
  send: ((body: ResetBody) => Promise<AdjustmentResult>) | undefined;
  children: ComponentChildren;
}

/** Every kind of change uses this form, so all have a note and can be tried again safely. */
export function AdjustForm({ change, action, send, children }: Props): VNode {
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
