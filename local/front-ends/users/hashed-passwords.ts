import { hash, randomUUID } from 'node:crypto';
import type { LoginChecks } from '../front-end.js';
import { getOrAdd } from '../../../shared/collections.js';

/** These are the digests of the last right and the last wrong password that a hash was tried with. */
export interface TriedPasswords {
  right?: string;
  wrong?: string;
}

/** A client sends its password with every request, so each is checked against its hash only once. */
export class HashedPasswords {
  private readonly salt = randomUUID();
  /** Parallel logins with the same password and hash wait here for one shared check. */
  private readonly checks = new Map<TriedPasswords, Map<string, ((checked: boolean) => void)[]>>();

  constructor(private readonly checker: LoginChecks) {}

  /** Salted digests can be compared with `===`: how long that takes tells nothing of the password. */
  digestOf(password: string): string {
    return hash('sha256', this.salt + password, 'base64');
  }

  /** The outcome goes into `tried`. `done` is told false if too many checks wait already. */
  check(
    password: string,
    storedHash: string,
    tried: TriedPasswords,
    done: (checked: boolean) => void,
  ): void {
    const digest = this.digestOf(password);
    const checks = getOrAdd(this.checks, tried, () => new Map<string, (typeof done)[]>());
    if (checks.get(digest)?.push(done)) return;
    const waiting = [done];
    checks.set(digest, waiting);
    this.checker.compare(password, storedHash, (matches) => {
      checks.delete(digest);
      if (checks.size === 0) this.checks.delete(tried);
      if (matches !== undefined) tried[matches ? 'right' : 'wrong'] = digest;
      for (const waiter of waiting) waiter(matches !== undefined);
    });
  }

  close(): Promise<void> {
    return this.checker.close();
  }
}
