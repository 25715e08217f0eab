import type { Logger } from 'pino';
import { WILDCARD_SCOPE } from '../../shared/wildcard-scope.js';
import type { Policy } from '../policy/policy.js';
import type { Session } from './session.js';

/** Returns the settings of a policy that an agent's release is too old to apply. */
export function ignoredSettings(
  session: Session | undefined,
  policy: Policy,
): string[] | undefined {
  if (!session || policy.wildcardScope !== 'host') return undefined;
  return session.hello?.features?.includes(WILDCARD_SCOPE) ? undefined : [WILDCARD_SCOPE];
}

/** Such an agent is still served, because refusing it would take its whole site down. */
export function logIgnoredSettings(session: Session, policy: Policy, log: Logger): void {
  const ignored = ignoredSettings(session, policy)?.join(', ');
  if (ignored) log.error({ agent: session.name }, `this agent ignores ${ignored}; upgrade it`);
}
