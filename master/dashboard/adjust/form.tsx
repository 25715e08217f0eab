import type { ComponentChildren, VNode } from 'preact';
import { useLayoutEffect, useRef, useState } from 'preact/hooks';
import { messageOf } from '../../../shared/failure.js';
import { newRequestId, Rejected, type ChangeResult } from '../data/api.js';
import { refreshAll } from '../data/live.js';
import { Field, onSubmit } from '../parts/inputs.js';
import { Notice } from '../parts/layout.js';
import { sentence } from '../text/words.js';
import { closeDialog, currentDialog, receipt } from './state.js';

export interface ChangeBody {
  readonly id: string;
  readonly note: string;
}

interface Props<Result> {
  /** This is the label of the button that sends the change. */
  action: string;
  /** A dangerous form opens with the focus on Cancel, so that a stray Enter does nothing. */
  dangerous?: boolean;
  /** A form that edits a record has the record's own note, and a second would confuse. */
  withoutNote?: boolean;
  /** `send` is undefined while the fields are not valid. */
  send: ((body: ChangeBody) => Promise<Result>) | undefined;
  /** This runs once the form has closed, and may go to another page or open another dialog. */
  onDone?: (result: Result) => void;
  children: ComponentChildren;
}

/** Every kind of change uses this form, so all can be tried again safely. */
export function ChangeForm<Result extends ChangeResult>(props: Props<Result>): VNode {
  const { action, dangerous, withoutNote, send, onDone, children } = props;
  const [id] = useState(newRequestId);
  const [dialog] = useState(currentDialog.value);
  const [note, setNote] = useState('');
  const [sending, setSending] = useState(false);
  const [error, setError] = useState<string>();
  // Once a try may have been done, the next must be the very same request.
  const [inDoubt, setInDoubt] = useState(false);
  const button = useRef<HTMLButtonElement>(null);
  // In a long form the error would otherwise be out of sight.
  useLayoutEffect(() => {
    if (error) button.current!.scrollIntoView({ block: 'nearest' });
  }, [error]);

  const done = (result: Result): void => {
    if (currentDialog.value === dialog) closeDialog();
    onDone?.(result);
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
    send({ id, note }).then(done, failed);
  };

  return (
    <form onSubmit={onSubmit(submit)}>
      <fieldset disabled={sending || inDoubt}>
        {children}
        {!withoutNote && (
          <Field label="Note for the record (optional)" value={note} onInput={setNote} />
        )}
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
        <button type="button" autofocus={dangerous} onClick={closeDialog}>
          {sending || inDoubt ? 'Close' : 'Cancel'}
        </button>
        <button
          ref={button}
          class={dangerous ? 'danger' : 'primary'}
          aria-disabled={!send || sending}
        >
          {sending ? 'Sending…' : inDoubt ? 'Try again' : action}
        </button>
      </footer>
    </form>
  );
}
