import type { VNode } from 'preact';
import { formatBytes } from '../../../shared/bytes.js';
import { post } from '../data/api.js';
import { WINDOW_TITLES } from '../data/limits.js';
import { Time } from '../parts/time.js';
import type { UndoDraft } from './draft.js';
import { AdjustForm } from './form.js';

export function UndoForm({ draft }: { draft: UndoDraft }): VNode {
  const { entry } = draft;
  return (
    <AdjustForm
      draft={draft}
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
