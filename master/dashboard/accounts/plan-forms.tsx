import type { VNode } from 'preact';
import { useState } from 'preact/hooks';
import { counted } from '../../../shared/text/words.js';
import type { PlanAnswer } from '../../admin/answers.js';
import { ChangeForm, type ChangeBody } from '../adjust/form.js';
import { pathOf, send, type ChangeResult } from '../data/api.js';
import { useLive } from '../data/live.js';
import { Checkbox, Field } from '../parts/inputs.js';
import { SettingsFields, textsOf, useDraft, withFieldTitle } from './settings.js';

/** Without a plan, the form adds one. */
export function PlanForm({ plan }: { plan?: PlanAnswer }): VNode {
  const plans = useLive('plans').answer?.value.items;
  const [typed, setTyped] = useState('');
  // Once a try has been sent, the plan of that name may be its own work.
  const [tried, setTried] = useState<string>();
  const name = plan?.name ?? typed.trim();
  const draft = useDraft({
    ...textsOf(plan),
    length: plan?.length ?? '',
    starts_on_use: plan?.starts_on_use ?? false,
    note: plan?.note ?? '',
  });
  // The route would change a plan that exists, and with it all of its accounts.
  const taken = !plan && name !== tried && plans?.some((one) => one.name === name);
  const ready = plan ? Object.keys(draft.changed).length > 0 : name && plans && !taken;
  const save = ({ id }: ChangeBody): Promise<ChangeResult> => {
    setTried(name);
    const path = pathOf('plans/{name}', { name });
    return send('PATCH', path, { ...draft.changed, id }).catch(withFieldTitle);
  };
  return (
    <ChangeForm action={plan ? 'Save' : 'Add the plan'} withoutNote send={ready ? save : undefined}>
      {!plan && <Field label="Name" value={typed} onInput={setTyped} autofocus required />}
      {taken && <p class="bad hint">There is a plan of this name already.</p>}
      <SettingsFields draft={draft}>
        <Field label="Length of a term" placeholder="no end" {...draft.bind('length')} />
        <p class="muted small hint">
          Write a length such as 30d. It holds for terms that start later.
        </p>
        <Checkbox label="The term starts at first use" {...draft.bind('starts_on_use')} />
        <Field label="Note" {...draft.bind('note')} />
      </SettingsFields>
      {plan && plan.accounts > 0 && (
        <p>
          New limits hold at once for its <b>{counted(plan.accounts, 'account')}</b>.
        </p>
      )}
    </ChangeForm>
  );
}

export function RemovePlanForm({ plan: { name, accounts } }: { plan: PlanAnswer }): VNode {
  const remove = (body: ChangeBody): Promise<ChangeResult> =>
    send('DELETE', pathOf('plans/{name}', { name, ...body }));
  return (
    <ChangeForm action="Remove" dangerous send={accounts === 0 ? remove : undefined}>
      <p>
        {accounts === 0
          ? 'No account has this plan.'
          : `This plan is in use. First give its ${counted(accounts, 'account')} another plan.`}
      </p>
    </ChangeForm>
  );
}
