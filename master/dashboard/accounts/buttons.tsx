import type { VNode } from 'preact';
import type { AccountAnswer } from '../../admin/answers.js';
import { DialogButton } from '../adjust/dialog.js';
import { TopupForm } from '../adjust/topup-form.js';
import { pathOf } from '../data/api.js';
import { useMay } from '../data/role.js';
import { Name } from '../parts/names.js';
import { AccountForm } from './account-form.js';
import {
  CancelRenewalForm,
  RemoveForm,
  RenameForm,
  RenewForm,
  ResumeForm,
  StartRenewalForm,
  SuspendForm,
} from './action-forms.js';
import { hasEnded, hasStateOfPool, limitsOf, tightestOf } from './facts.js';

/** Only the account's own page has `all` the buttons, with the one that mends its state in colour. */
export function AccountButtons({
  account,
  all,
}: {
  account: AccountAnswer;
  all?: boolean;
}): VNode | undefined {
  const [support, admin] = [useMay('support'), useMay('admin')];
  if (!support) return undefined;
  const { name, state, suspended } = account;
  const waits = all && account.next_term !== null;
  const limits = limitsOf(account);
  const button = (label: string, form: VNode, mends = false): VNode => (
    <DialogButton
      label={label}
      subject={<Name text={name} />}
      primary={all && mends && !hasStateOfPool(account)}
    >
      {form}
    </DialogButton>
  );
  const topup = (
    <TopupForm
      path={pathOf('accounts/{name}/topup', { name })}
      limits={limits}
      first={tightestOf(account).window}
    />
  );
  return (
    <div class="tools">
      {limits.length > 0 && !hasEnded(account) && button('Top up', topup, state === 'spent')}
      {button('Renew', <RenewForm account={account} />, state === 'expired')}
      {waits && button('Start the renewal', <StartRenewalForm account={account} />)}
      {waits && button('Cancel the renewal', <CancelRenewalForm account={account} />)}
      {suspended
        ? button('Resume', <ResumeForm account={account} />, true)
        : button('Suspend', <SuspendForm account={account} />)}
      {admin && button('Edit', <AccountForm account={account} />)}
      {admin && all && button('Rename', <RenameForm account={account} />)}
      {admin && all && button('Remove', <RemoveForm account={account} />)}
    </div>
  );
}
