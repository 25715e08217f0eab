import type { Logger } from 'pino';
import { WILDCARD_SCOPE } from '../../shared/wildcard-scope.js';
import { ACCOUNTS_FEATURE } from '../../shared/wire/accounts.js';
import type { Policy } from '../policy/policy.js';
import type { Session } from './session.js';

/** Returns the settings of a policy that an agent's release is too old to apply. */
export function ignoredSettings(
  session: Session | undefined,
  policy: Policy,
  hasAccounts: boolean,
): string[] | undefined {
  const inUse = {
    [WILDCARD_SCOPE]: policy.wildcardScope === 'host',
    [ACCOUNTS_FEATURE]: hasAccounts || policy.accountsRequired,
  };
  const ignored = Object.entries(inUse)
    .filter(([name, isUsed]) => isUsed && session && !session.hello?.features?.includes(name))
    .map(([name]) => name);
  return ignored.length > 0 ? ignored : undefined;
}

/** Such an agent is still served, because refusing it would take its whole site down. */
export function logIgnoredSettings(
  session: Session,
  policy: Policy,
  hasAccounts: boolean,
  log: Logger,
): void {
  const ignored = ignoredSettings(session, policy, hasAccounts)?.join(', ');
  if (ignored) log.error({ agent: session.name }, `this agent ignores ${ignored}; upgrade it`);
}
