import type { VNode } from 'preact';
import { useState } from 'preact/hooks';
import type { AccountAnswer, AccountResult } from '../../admin/answers.js';
import { ChangeForm, type ChangeBody } from '../adjust/form.js';
import { pathOf, send } from '../data/api.js';
import { useLive, useStatus } from '../data/live.js';
import { goTo, linkTo } from '../data/navigation.js';
import { Checkbox, Field, Select, TextArea } from '../parts/inputs.js';
import { formatTime } from '../text/time.js';
import { visible } from '../text/words.js';
import { lengthInWords } from './facts.js';
import { showLogin } from './login.js';
import { EndHint, SettingsFields, textsOf, useDraft, withFieldTitle } from './settings.js';

const NEW_PASSWORD = { generate: 'Generate one', type: 'Type one', none: 'None' };

type PasswordChoice = 'keep' | keyof typeof NEW_PASSWORD;

/** Without an account, the form adds one. */
export function AccountForm({ account }: { account?: AccountAnswer }): VNode {
  const { timezone } = useStatus();
  const plans = useLive('plans').answer?.value.items ?? [];
  const [name, setName] = useState(account?.name ?? '');
  const hadPassword = account?.has_password ? 'keep' : 'none';
  const [choice, setChoice] = useState<PasswordChoice>(account ? hadPassword : 'generate');
  const [password, setPassword] = useState('');
  const draft = useDraft({
    ...textsOf(account),
    plan: account?.plan ?? '',
    pool: account?.pool ?? '',
    uids: account?.uids.join('\n') ?? '',
    note: account?.note ?? '',
    expires_at: '',
  });
  const plan = plans.find((one) => one.name === draft.values.plan);
  // A new account's box follows its plan until the operator ticks or clears it.
  const [startsOnUse, setStartsOnUse] = useState<boolean>();
  const planNames = new Set([draft.values.plan, ...plans.map((one) => one.name)].filter(Boolean));

  const fields = {
    ...draft.changed,
    ...('uids' in draft.changed && { uids: linesOf(draft.values.uids) }),
    ...(startsOnUse !== undefined && { starts_on_use: startsOnUse }),
    ...(choice === 'generate' && { generate_password: true }),
    ...(choice === 'type' && { password }),
    ...(choice === 'none' && account?.has_password && { password: null }),
  };
  const save = ({ id }: ChangeBody): Promise<AccountResult> => {
    const path = pathOf('accounts/{name}', { name: account?.name ?? name.trim() });
    return send<AccountResult>(account ? 'PATCH' : 'PUT', path, { ...fields, id }).catch(
      withFieldTitle,
    );
  };
  const done = (result: AccountResult): void => {
    if (!account) goTo(linkTo('account', { name: result.account.name }));
    if (choice === 'generate') showLogin(result);
  };
  const ready = account ? Object.keys(fields).length > 0 : name.trim() !== '';

  const endNow = (): string => {
    if (account?.expires_at) return formatTime(Date.parse(account.expires_at), 'dated', timezone);
    const length = account ? account.length : plan?.length;
    return length ? lengthInWords(length) + (account ? '' : ', as the plan') : 'never';
  };
  return (
    <ChangeForm
      action={account ? 'Save' : 'Add the account'}
      withoutNote
      send={ready ? save : undefined}
      onDone={done}
    >
      <div class="field-pairs">
        {!account && <Field label="Name" value={name} onInput={setName} autofocus required />}
        <Select
          label="Plan"
          options={[['', 'No plan'], ...[...planNames].map((one) => [one, visible(one)] as const)]}
          {...draft.bind('plan')}
        />
      </div>
      <SettingsFields
        draft={draft}
        plan={plan}
        more={
          <>
            <TextArea label="Other UIDs, one on a line" {...draft.bind('uids')} />
            <Field label="Pool" placeholder="another account" {...draft.bind('pool')} />
          </>
        }
      >
        <Field label="Ends" placeholder={endNow()} {...draft.bind('expires_at')} />
        <EndHint />
        <Checkbox
          label="The term starts at first use"
          value={startsOnUse ?? (account ?? plan)?.starts_on_use ?? false}
          onInput={setStartsOnUse}
        />
        <div class="field-pairs">
          <Select
            label="Password"
            options={
              Object.entries({
                ...(account?.has_password && { keep: 'Keep it' }),
                ...NEW_PASSWORD,
              }) as [PasswordChoice, string][]
            }
            value={choice}
            onInput={setChoice}
          />
          {choice === 'type' && (
            <Field label="New password" value={password} onInput={setPassword} required />
          )}
        </div>
        <Field label="Note" {...draft.bind('note')} />
      </SettingsFields>
    </ChangeForm>
  );
}

function linesOf(text: string): string[] {
  return text
    .split('\n')
    .map((line) => line.trim())
    .filter(Boolean);
}
