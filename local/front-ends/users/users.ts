import { loadLive } from '../../../shared/daemon/watch.js';
import { rereadList } from '../../../shared/text/read.js';
import { HashedPasswords, type TriedPasswords } from './hashed-passwords.js';
import { loginChecks, type LoginContext } from './login-checks.js';
import { parseUsers, type ListedUser } from './users-file.js';

export interface Credentials {
  readonly name: string;
  readonly password: string;
}

export type LoginResult =
  /** `name` is spelt as in the file, or in the account. */
  | { readonly ok: true; readonly name: string }
  /** When `busy`, the password may be right, but could not be checked. */
  | { readonly ok: false; readonly busy: boolean };

export interface Users {
  /** Calls `done` before returning, unless it must wait for a hash or the master. `address` is the client's. */
  verify(
    credentials: Credentials | undefined,
    address: string,
    done: (result: LoginResult) => void,
  ): void;
  close(): Promise<void>;
}

export const WRONG: LoginResult = { ok: false, busy: false };
export const BUSY: LoginResult = { ok: false, busy: true };

/** Most clients first ask without credentials, to be challenged. That is no failed login. */
export function isAttempt(credentials: Credentials | undefined): credentials is Credentials {
  return Boolean(credentials?.name || credentials?.password);
}

/**
 * Reads a users file and follows it. `frontEnd` names its reader in the log and in metrics.
 * `removed` is called with the names that a change deletes.
 */
export async function openUsers(
  file: string,
  frontEnd: string,
  context: LoginContext,
  removed: (names: ReadonlySet<string>) => void = () => {},
): Promise<Users & { has(name: string): boolean }> {
  const { log } = context;
  const logins = loginChecks(frontEnd, context);
  const passwords = new HashedPasswords(logins);
  let entries = new Map<string, ListedUser & TriedPasswords>();

  function load(): void {
    const { accounts, warnings } = parseUsers(rereadList(file, entries.size, 'users'), file);
    const gone = new Set<string>();
    for (const [key, old] of entries) {
      const account = accounts.get(key);
      if (account?.name !== old.name) gone.add(old.name);
      else if (account.password === old.password) accounts.set(key, old);
    }
    entries = accounts;
    for (const warning of warnings) log.warn(warning);
    if (gone.size > 0) removed(gone);
  }

  function verify(
    credentials: Credentials | undefined,
    address: string,
    done: (result: LoginResult) => void,
  ): void {
    if (!isAttempt(credentials)) return done(WRONG);
    const entry = entries.get(credentials.name.normalize());
    if (!entry) {
      logins.failed(credentials.name, address, 'unknown-user');
      return done(WRONG);
    }
    const digest = passwords.digestOf(
      entry.hashed ? credentials.password : credentials.password.normalize(),
    );
    if (!entry.hashed) entry.right ??= passwords.digestOf(entry.password.normalize());
    if (digest === entry.right) return done({ ok: true, name: entry.name });
    if (!entry.hashed || digest === entry.wrong) {
      logins.failed(entry.name, address, 'wrong-password');
      return done(WRONG);
    }

    // Each login is verified again, because the file may have changed meanwhile.
    passwords.check(credentials.password, entry.password, entry, (checked) =>
      checked ? verify(credentials, address, done) : done(BUSY),
    );
  }

  const watch = await loadLive([file], load, log);
  return {
    verify,
    has: (name) => entries.get(name.normalize())?.name === name,
    async close() {
      await Promise.all([watch.close(), passwords.close()]);
    },
  };
}
