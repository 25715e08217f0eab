import { hash, randomUUID } from 'node:crypto';
import { PasswordChecker } from '../../../shared/accounts/password-checker.js';
import { loadLive } from '../../../shared/daemon/watch.js';
import { Failure } from '../../../shared/failure.js';
import { readTextFile } from '../../../shared/text/read.js';
import type { FrontEndContext } from '../front-end.js';
import { FailedLogins } from './failed-logins.js';
import { parseUsers, type Account } from './users-file.js';

export interface Credentials {
  readonly name: string;
  readonly password: string;
}

export type LoginResult =
  /** `name` is spelt as in the file. */
  | { readonly ok: true; readonly name: string }
  /** When `busy`, the password may be right, but could not be checked. */
  | { readonly ok: false; readonly busy: boolean };

export interface Users {
  /** Calls `done` before returning, unless a hash has to be worked out. `address` is the client's. */
  verify(
    credentials: Credentials | undefined,
    address: string,
    done: (result: LoginResult) => void,
  ): void;
  close(): Promise<void>;
}

/** An entry caches the digests of the last right and the last wrong password of an account. */
interface Entry extends Account {
  right?: string;
  wrong?: string;
}

const WRONG: LoginResult = { ok: false, busy: false };
const BUSY: LoginResult = { ok: false, busy: true };

/**
 * Reads a users file and follows it. `frontEnd` names its reader in the log and in metrics.
 * `removed` is called with the names that a change deletes.
 */
export async function openUsers(
  file: string,
  frontEnd: string,
  context: Pick<FrontEndContext, 'log' | 'metrics'>,
  removed: (names: ReadonlySet<string>) => void = () => {},
): Promise<Users & { has(name: string): boolean }> {
  const { log } = context;
  const failures = new FailedLogins(frontEnd, context);
  const checker = new PasswordChecker();
  const salt = randomUUID();
  /** Parallel logins with the same name and password wait here for one shared bcrypt check. */
  const checks = new Map<string, ((checked: boolean) => void)[]>();
  let entries = new Map<string, Entry>();

  /** Salted digests can be compared with `===`: how long that takes tells nothing of the password. */
  const digestOf = (password: string): string => hash('sha256', salt + password, 'base64');

  function load(): void {
    const text = readTextFile(file);
    // A failed export or a full disk leaves an empty file, which must not lock everyone out.
    if (entries.size > 0 && text.trim() === '') {
      throw new Failure(
        `${file}:1:1: the file is empty, perhaps after a failed write; to remove all users, leave a # comment in it`,
      );
    }
    const { accounts, warnings } = parseUsers(text, file);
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
    // Most clients first ask without credentials, to be challenged. That is no failed login.
    if (!credentials || !(credentials.name || credentials.password)) return done(WRONG);
    const entry = entries.get(credentials.name.normalize());
    if (!entry) {
      failures.add(credentials.name, address, 'unknown-user');
      return done(WRONG);
    }
    const digest = digestOf(entry.hashed ? credentials.password : credentials.password.normalize());
    if (!entry.hashed) entry.right ??= digestOf(entry.password.normalize());
    if (digest === entry.right) return done({ ok: true, name: entry.name });
    if (!entry.hashed || digest === entry.wrong) {
      failures.add(entry.name, address, 'wrong-password');
      return done(WRONG);
    }

    // Each login is verified again, because the file may have changed meanwhile.
    const resume = (checked: boolean): void =>
      checked ? verify(credentials, address, done) : done(BUSY);
    const key = digest + entry.name;
    if (checks.get(key)?.push(resume)) return;
    checks.set(key, [resume]);
    checker.compare(credentials.password, entry.password, (matches) => {
      const waiting = checks.get(key) ?? [];
      checks.delete(key);
      if (matches !== undefined) entry[matches ? 'right' : 'wrong'] = digest;
      for (const waiter of waiting) waiter(matches !== undefined);
    });
  }

  const watch = await loadLive([file], load, log);
  return {
    verify,
    has: (name) => entries.get(name.normalize())?.name === name,
    async close() {
      await Promise.all([watch.close(), checker.close()]);
    },
  };
}
