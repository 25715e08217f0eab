// Each of these forms does one thing to an account that exists.
import type { VNode } from 'preact';
import { useState } from 'preact/hooks';
import { usualStart } from '../../../shared/accounts/renewal.js';
import type { AccountAnswer, AccountResult } from '../../admin/answers.js';
import { ChangeForm, type ChangeBody } from '../adjust/form.js';
import { pathOf, send, serverNowMs } from '../data/api.js';
import { goTo, linkTo } from '../data/navigation.js';
import { Checkbox, Choice, Field } from '../parts/inputs.js';
import { Time } from '../parts/time.js';
import { hasEnded } from './facts.js';
import { EndHint, withFieldTitle } from './settings.js';

type Props = { account: AccountAnswer };

function patch(
  { name }: AccountAnswer,
  fields: object,
): (body: ChangeBody) => Promise<AccountResult> {
  return ({ id, note }) =>
    send('PATCH', pathOf('accounts/{name}', { name }), { ...fields, id, reason: note });
}

const STARTS = { now: 'Now', end: 'When this term ends' };

export function RenewForm({ account }: Props): VNode {
  const { name, usage } = account;
  const end = hasEnded(account) ? null : account.expires_at;
  const [from, setFrom] = useState(usualStart(usage, end ? Date.parse(end) - serverNowMs() : 0));
  const [ends, setEnds] = useState('');
  const path = pathOf('accounts/{name}/renew', { name });
  const fields = { from, expires_at: ends.trim() || undefined };
  return (
    <ChangeForm
      action="Renew"
      send={(body) =>
        send<AccountResult>('POST', path, { ...body, ...fields }).catch(withFieldTitle)
      }
    >
      {end && (
        <Choice label="The new term starts" options={STARTS} value={from} onChange={setFrom} />
      )}
      <p aria-live="polite">
        {end && from === 'end' ? (
          <>
            A new term with fresh counters starts on <Time at={end} form="dated" />.
          </>
        ) : (
          'A new term with fresh counters starts now. What is left of the old one is lost.'
        )}
        {account.suspended && ' The account stays suspended.'}
      </p>
      <Field
        label="Ends"
        placeholder="after its usual length"
        value={ends}
        onInput={setEnds}
        autofocus
      />
      <EndHint />
    </ChangeForm>
  );
}

function changeWaiting(
  { name }: AccountAnswer,
  waiting: 'start' | 'cancel',
): (body: ChangeBody) => Promise<AccountResult> {
  return (body) => send('POST', pathOf('accounts/{name}/renew', { name }), { ...body, waiting });
}

export function StartRenewalForm({ account }: Props): VNode {
  return (
    <ChangeForm action="Start it now" dangerous send={changeWaiting(account, 'start')}>
      <p>
        The renewal that waits starts now, with fresh counters and its whole length. What is left of
        the present term is lost.
      </p>
    </ChangeForm>
  );
}

export function CancelRenewalForm({ account }: Props): VNode {
  return (
    <ChangeForm action="Take it back" dangerous send={changeWaiting(account, 'cancel')}>
      <p>The last renewal that waits is taken back, so the account ends that much earlier.</p>
    </ChangeForm>
  );
}

export function SuspendForm({ account }: Props): VNode {
  return (
    <ChangeForm action="Suspend" dangerous send={patch(account, { suspended: true })}>
      <p>
        Its open transfers are cut at once, and new requests are refused until you resume it. Its
        term runs on meanwhile.
      </p>
    </ChangeForm>
  );
}

export function ResumeForm({ account }: Props): VNode {
  return (
    <ChangeForm action="Resume" send={patch(account, { suspended: false })}>
      <p>The account works again at once, unless it is spent or has expired.</p>
    </ChangeForm>
  );
}

export function NewLinkForm({ account }: Props): VNode {
  return (
    <ChangeForm action="Replace the link" dangerous send={patch(account, { new_link: true })}>
      <p>The old link stops working at once, so give the customer the new one.</p>
    </ChangeForm>
  );
}

export function RenameForm({ account }: Props): VNode {
  const [typed, setTyped] = useState(account.name);
  const name = typed.trim();
  const path = pathOf('accounts/{name}/rename', { name: account.name });
  const rename = (body: ChangeBody): Promise<AccountResult> =>
    send('POST', path, { ...body, name });
  return (
    <ChangeForm
      action="Rename"
      send={name && name !== account.name ? rename : undefined}
      onDone={({ account }) => goTo(linkTo('account', { name: account.name }), { replace: true })}
    >
      <Field label="New name" value={typed} onInput={setTyped} autofocus />
      <p class="muted">Usage and history stay. The customer must log in with the new name.</p>
    </ChangeForm>
  );
}

export function RemoveForm({ account: { name } }: Props): VNode {
  const [erase, setErase] = useState(false);
  return (
    <ChangeForm
      action={erase ? 'Remove and erase' : 'Remove'}
      dangerous
      send={(body) =>
        send('DELETE', pathOf('accounts/{name}', { name, ...body, erase: erase ? 1 : null }))
      }
      onDone={() => goTo(linkTo('accounts'), { replace: true })}
    >
      <p>
        Its open transfers are cut, and its password and link stop working. This cannot be undone.
      </p>
      <Checkbox
        label="Also erase its history, on every server and agent"
        value={erase}
        onInput={setErase}
      />
    </ChangeForm>
  );
}
