import type { VNode } from 'preact';
import { formatBytes } from '../../../shared/bytes.js';
import type { AuditEntry } from '../../admin/answers.js';
import { LIMIT_TITLES } from '../data/limits.js';
import { useObservable } from '../data/observable.js';
import { Notice, useKeptFocus } from '../parts/layout.js';
import { Name } from '../parts/names.js';
import { visible } from '../text/words.js';
import { UndoButton } from './buttons.js';
import { receipt } from './state.js';

export function Receipt(): VNode {
  const result = useObservable(receipt);
  useKeptFocus();
  return (
    <div class="receipt" aria-live="polite">
      {result && (
        <Notice
          tone={result.warnings?.length ? 'warn' : 'good'}
          title={`${describeChange(result.entry)}.`}
          tools={
            <div class="tools">
              <UndoButton entry={result.entry} />
              <button onClick={() => receipt.set(undefined)}>Dismiss</button>
            </div>
          }
        >
          {result.repeated && <p>An earlier try had gone through. It was counted once.</p>}
          {result.warnings?.map((warning) => (
            <p>
              <Name text={warning} />
            </p>
          ))}
        </Notice>
      )}
    </div>
  );
}

const ACTIONS: Record<string, string> = {
  add: 'Added',
  set: 'Changed',
  suspend: 'Suspended',
  resume: 'Resumed',
  renew: 'Renewed',
  rename: 'Renamed',
  remove: 'Removed',
  erase: 'Erased',
};

/** An action is a kind of record and a verb, such as `account.renew`. */
function describeAction(action: string, subject: string): string {
  const [kind, verb = ''] = action.split('.');
  if (verb === 'import') return 'Imported accounts';
  const done = (kind === 'plan' && verb === 'set' ? 'Saved' : ACTIONS[verb]) ?? `Did ${verb} to`;
  return `${done} the ${kind}${kind === 'account' ? '' : ` ${visible(subject)}`}`;
}

export function describeChange(entry: AuditEntry): string {
  if (entry.type === 'change') return describeAction(entry.action, entry.subject);
  if (entry.type === 'undo') return `Undid the change ${visible(entry.undoes)}`;
  return entry.type === 'topup'
    ? `Added ${formatBytes(entry.bytes)} to the ${LIMIT_TITLES[entry.window].toLowerCase()}`
    : `Reset, forgiving ${formatBytes(entry.forgiven.month)}`;
}
