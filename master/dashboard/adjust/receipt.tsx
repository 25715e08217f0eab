import type { VNode } from 'preact';
import { useCell } from '../data/cell.js';
import { describeChange } from '../parts/change-list.js';
import { useKeptFocus } from '../parts/focus.js';
import { Notice } from '../parts/layout.js';
import { Name } from '../parts/names.js';
import { UndoButton } from './buttons.js';
import { receipt } from './draft.js';

/** Says what has just been done, and if the server has doubts that it will help. */
export function Receipt(): VNode {
  const result = useCell(receipt);
  useKeptFocus();
  return (
    <div class="receipt" aria-live="polite">
      {result && (
        <Notice
          tone={result.warnings.length > 0 ? 'warn' : 'good'}
          title={`${describeChange(result.entry)}.`}
          tools={
            <div class="tools">
              <UndoButton entry={result.entry} />
              <button onClick={() => receipt.set(undefined)}>Dismiss</button>
            </div>
          }
        >
          {result.repeated && <p>An earlier try had gone through. It was counted once.</p>}
          {result.warnings.map((warning) => (
            <p>
              <Name text={warning} />
            </p>
          ))}
        </Notice>
      )}
    </div>
  );
}
