import { PasswordChecker } from '../../../shared/accounts/password-checker.js';
import type { FrontEndContext, LoginChecks } from '../front-end.js';
import { FailedLogins } from './failed-logins.js';

export type LoginContext = Pick<FrontEndContext, 'log' | 'metrics' | 'loginChecks'>;

/** `frontEnd` is the name in the log and in metrics. */
export function loginChecks(frontEnd: string, context: LoginContext): LoginChecks {
  if (context.loginChecks) return context.loginChecks(frontEnd);
  const failures = new FailedLogins(frontEnd, context);
  const checker = new PasswordChecker();
  return {
    failed: (name, address, reason) => failures.add(name, address, reason),
    compare: (password, hash, done) => checker.compare(password, hash, done),
    close: () => checker.close(),
  };
}
