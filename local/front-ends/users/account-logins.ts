import type { FrontEndContext } from '../front-end.js';
import { HashedPasswords, type TriedPasswords } from './hashed-passwords.js';
import { loginChecks } from './login-checks.js';
import { BUSY, isAttempt, WRONG, type Users } from './users.js';

/** When this many hashes have been tried, those that were not used since the last time are forgotten. */
const MAX_RECENT_HASHES = 50_000;

/** This checks logins against the accounts that the agent knows, or learns of from its master. */
export function openAccountLogins(frontEnd: string, context: FrontEndContext): Users {
  const logins = loginChecks(frontEnd, context);
  const passwords = new HashedPasswords(logins);
  // A new password has a new hash, so results that are kept by hash are never out of date.
  let recent = new Map<string, TriedPasswords>();
  let older = new Map<string, TriedPasswords>();

  function triedFor(hash: string): TriedPasswords {
    let tried = recent.get(hash);
    if (!tried) {
      tried = older.get(hash) ?? {};
      if (recent.size >= MAX_RECENT_HASHES)
        [older, recent] = [recent, new Map<string, TriedPasswords>()];
      recent.set(hash, tried);
    }
    return tried;
  }

  const verify: Users['verify'] = (credentials, address, done) => {
    if (!isAttempt(credentials)) return done(WRONG);
    const { name, password } = credentials;
    context.gate.findLogin(name, (login) => {
      if (login === 'unavailable') return done(BUSY);
      if (!login) {
        logins.failed(name, address, 'unknown-user');
        return done(WRONG);
      }
      const tried = triedFor(login.hash);
      const digest = passwords.digestOf(password);
      if (digest === tried.right) return done({ ok: true, name: login.uid });
      if (digest === tried.wrong) {
        logins.failed(login.uid, address, 'wrong-password');
        return done(WRONG);
      }
      // The login is verified again, because the account may have changed meanwhile.
      passwords.check(password, login.hash, tried, (checked) =>
        checked ? verify(credentials, address, done) : done(BUSY),
      );
    });
  };
  return { verify, close: () => passwords.close() };
}
