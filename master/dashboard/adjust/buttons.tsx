import type { VNode } from 'preact';
import type { WindowName } from '../../../shared/calendar.js';
import type { AuditEntry, CounterUsage } from '../../admin/answers.js';
import { tightestOf } from '../data/limits.js';
import { openAdjustment, openUndo } from './draft.js';

/** `mending` is the window whose spent limit the buttons stand beside. */
export function AdjustButtons(props: { counter: CounterUsage; mending?: WindowName }): VNode {
  const { counter, mending } = props;
  const tightest = tightestOf(counter);
  const window = mending ?? tightest.window;
  return (
    <div class="tools">
      {tightest.limit !== null && (
        <button
          class={mending && 'primary'}
          onClick={() => openAdjustment('topup', counter, window)}
        >
          Top up
        </button>
      )}
      <button onClick={() => openAdjustment('reset', counter, window)}>Reset</button>
    </div>
  );
}

/** Nothing for a change that cannot be undone. */
export function UndoButton({ entry }: { entry: AuditEntry }): VNode | undefined {
  if (entry.type === 'undo' || entry.undone) return undefined;
  return <button onClick={() => openUndo(entry)}>Undo</button>;
}
