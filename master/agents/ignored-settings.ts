import type { Logger } from 'pino';
import { WILDCARD_SCOPE } from '../../shared/wildcard-scope.js';
import { ACCOUNTS_FEATURE } from '../../shared/wire/accounts.js';
import { ADDRESS_LIMITS, FLEET_SCOPE } from '../../shared/wire/shares.js';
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
    [FLEET_SCOPE]: policy.zones.some(({ scope }) => scope === 'fleet'),
    [ADDRESS_LIMITS]: policy.zones.some(({ addresses }) => addresses),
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
  if (!ignored) return;
  const effect = ignored.includes(FLEET_SCOPE) ? ', and holds such zones on its own' : '';
  log.error({ agent: session.name }, `this agent ignores ${ignored}${effect}; upgrade it`);
}
