import { HttpError } from '../../../shared/net/http.js';
import type { ChangeResult } from '../changes/commit.js';
import { accountObstacles } from '../counters/account-obstacles.js';
import type { AdminContext, Call } from '../http/route.js';
import { showAccount, type AccountAnswer } from './show.js';

export interface AccountResult extends ChangeResult {
  readonly account: AccountAnswer;
  /** Each warning is a sentence on why the change may be a mistake, or may not help. */
  readonly warnings: readonly string[];
  /** A generated password is in the first answer only. */
  readonly password?: string;
}

/** `subject` is the account's id. The warnings end with whatever still refuses the account. */
export function accountResult(
  context: AdminContext,
  { caller }: Call,
  { entry, repeated, subject }: ChangeResult & { subject: string },
  mistakes: readonly string[] = [],
): AccountResult {
  const { ledger } = context.server;
  const account = ledger.accounts.byId(subject);
  if (!account) {
    throw new HttpError(
      409,
      `this was done at ${entry.at}, and the account has been removed since`,
    );
  }
  const meant = entry.type === 'change' && entry.action === 'account.suspend';
  const obstacles = meant ? [] : accountObstacles(ledger, account).map(({ text }) => text);
  return {
    account: showAccount(context, account, caller),
    entry,
    repeated,
    warnings: [...mistakes, ...obstacles],
  };
}
