import type { VNode } from 'preact';
import { formatBytes } from '../../../shared/bytes.js';
import type { WindowName } from '../../../shared/calendar.js';
import type { AuditEntry, CounterUsage } from '../../admin/answers.js';
import { send } from '../data/api.js';
import { LIMIT_TITLES, limitedWindows, tightestOf } from '../data/limits.js';
import { useMay } from '../data/role.js';
import { Name, SiteName } from '../parts/names.js';
import { Time } from '../parts/time.js';
import { DialogButton } from './dialog.js';
import { ChangeForm } from './form.js';
import { TopupForm } from './topup-form.js';

type Undoable = Extract<AuditEntry, { type: 'topup' | 'reset' }>;

function CounterName({ uid, unit }: Pick<CounterUsage, 'unit' | 'uid'>): VNode {
  return (
    <>
      {uid === null ? 'the total' : <Name text={uid} />} in <SiteName unit={unit} />
    </>
  );
}

/** Buttons beside a spent limit get its window as `spentWindow`, and top up that window. */
export function AdjustButtons(props: { counter: CounterUsage; spentWindow?: WindowName }): VNode {
  const { counter, spentWindow } = props;
  const { unit, uid } = counter;
  const [mayTopUp, mayReset] = [useMay('support'), useMay('admin')];
  const limits = limitedWindows(counter);
  const subject = <CounterName unit={unit} uid={uid} />;
  return (
    <div class="tools">
      {mayTopUp && limits.length > 0 && (
        <DialogButton label="Top up" subject={subject} primary={!!spentWindow}>
          <TopupForm
            path="topup"
            counter={{ unit, uid }}
            limits={limits}
            first={spentWindow ?? tightestOf(counter).window}
          />
        </DialogButton>
      )}
      {mayReset && (
        <DialogButton label="Reset" subject={subject}>
          <ResetForm counter={counter} />
        </DialogButton>
      )}
    </div>
  );
}

function ResetForm({ counter: { unit, uid, month } }: { counter: CounterUsage }): VNode {
  return (
    <ChangeForm
      action="Reset to zero"
      dangerous
      send={(body) => send('POST', 'reset', { ...body, unit, uid })}
    >
      <p>
        This forgives the <b>{formatBytes(month.used)}</b> used this month, and zeroes the day and
        the quarter hour too. You can undo it under Changes.
      </p>
      <p class="muted">
        History stays as it is, and so{' '}
        {uid === null ? "do users' own counters" : "does the site's total"}.
      </p>
    </ChangeForm>
  );
}

export function UndoButton({ entry }: { entry: AuditEntry }): VNode | undefined {
  const may = useMay(entry.type === 'topup' ? 'support' : 'admin');
  if (!may || (entry.type !== 'topup' && entry.type !== 'reset') || entry.undone) return undefined;
  const whose = entry.account ? <Name text={entry.account} /> : <CounterName {...entry} />;
  return (
    <DialogButton label="Undo" subject={<>a change for {whose}</>}>
      <UndoForm entry={entry} />
    </DialogButton>
  );
}

function UndoForm({ entry }: { entry: Undoable }): VNode {
  return (
    <ChangeForm
      action="Undo it"
      dangerous
      send={({ note }) => send('POST', 'undo', { id: entry.id, note })}
    >
      {entry.type === 'topup' ? (
        <p>
          This takes back the <b>{formatBytes(entry.bytes)}</b> added to the{' '}
          {LIMIT_TITLES[entry.window].toLowerCase()} on <Time at={entry.at} />.
        </p>
      ) : (
        <p>
          The bytes that the reset of <Time at={entry.at} /> forgave will count again.
        </p>
      )}
      <p class="muted">If that leaves a limit spent, it takes effect at once.</p>
    </ChangeForm>
  );
}
