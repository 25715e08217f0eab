// A link has the account's id and then its secret, so finding the account needs no index of secrets.
import { timingSafeEqual } from 'node:crypto';
import { digestOfSecret } from '../../shared/accounts/passwords.js';
import type { Account } from '../../shared/accounts/records.js';
import type { MasterConfig } from '../../shared/config/types.js';
import type { Accounts } from '../ledger/accounts.js';

export function linkOf({ portal }: MasterConfig, { id, link }: Account): string | null {
  return portal && link ? `${portal.url}/${id}-${link}` : null;
}

/** `key` is the last part of a link. How long the comparison takes tells nothing of the secret. */
export function accountOfLink(accounts: Accounts, key: string): Account | undefined {
  const [, id, secret = ''] = /^([\da-f]+)-(.+)$/.exec(key) ?? [];
  const account = id === undefined ? undefined : accounts.byId(id);
  return account?.link && timingSafeEqual(digestOfSecret(secret), digestOfSecret(account.link))
    ? account
    : undefined;
}
