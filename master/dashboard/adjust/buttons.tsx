import type { VNode } from 'preact';
import type { WindowName } from '../../../shared/calendar.js';
import type { AuditEntry, CounterUsage } from '../../admin/answers.js';
import { tightestOf } from '../data/limits.js';
import { openAdjustment, openUndo } from './state.js';

/** `spentWindow` is the window whose spent limit the buttons stand beside. */
export function AdjustButtons(props: { counter: CounterUsage; spentWindow?: WindowName }): VNode {
  const { counter, spentWindow } = props;
  const tightest = tightestOf(counter);
  const window = spentWindow ?? tightest.window;
  return (
    <div class="tools">
      {tightest.limit !== null && (
        <button
          class={spentWindow && 'primary'}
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
