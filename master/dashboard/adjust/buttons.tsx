import type { VNode } from 'preact';
import type { WindowName } from '../../../shared/calendar.js';
import type { AuditEntry, CounterUsage } from '../../admin/answers.js';
import { tightestOf } from '../data/limits.js';
import { openDialog } from './state.js';

/** Buttons beside a spent limit get its window as `spentWindow`, and top up that window. */
export function AdjustButtons(props: { counter: CounterUsage; spentWindow?: WindowName }): VNode {
  const { counter, spentWindow } = props;
  const tightest = tightestOf(counter);
  const window = spentWindow ?? tightest.window;
  return (
    <div class="tools">
      {tightest.limit !== null && (
        <button
          class={spentWindow && 'primary'}
          onClick={() => openDialog({ type: 'topup', counter, window })}
        >
          Top up
        </button>
      )}
      <button onClick={() => openDialog({ type: 'reset', counter, window })}>Reset</button>
    </div>
  );
}

export function UndoButton({ entry }: { entry: AuditEntry }): VNode | undefined {
  if (!('undone' in entry) || entry.undone) return undefined;
  return <button onClick={() => openDialog({ type: 'undo', counter: entry, entry })}>Undo</button>;
}
