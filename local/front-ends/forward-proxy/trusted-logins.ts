import { timingSafeEqual } from 'node:crypto';
import { digestOfSecret } from '../../../shared/accounts/passwords.js';
import { loadLive } from '../../../shared/daemon/watch.js';
import { loadSecret } from '../../../shared/link/credentials.js';
import type { FrontEndContext } from '../front-end.js';
import type { Client } from '../relay/client.js';
import { loginChecks } from '../users/login-checks.js';
import { WRONG, type Users } from '../users/users.js';

/** Squid sends this name for a client that has not logged in. */
const NO_USER = '-';

export interface TrustedLogins {
  /**
   * This returns the logins that one client may use. The secret is among them only if it is
   * trusted.
   */
  of(client: Client): Users;
  close(): Promise<void>;
}

/**
 * This lets a trusted proxy log in under any name with the secret in `file`, and follows that file.
 */
export async function openTrustedLogins(
  file: string,
  users: Users | undefined,
  frontEnd: string,
  context: FrontEndContext,
): Promise<TrustedLogins> {
  const logins = loginChecks(frontEnd, context);
  let secretDigest: Buffer;
  const load = (): void =>
    void (secretDigest = digestOfSecret(loadSecret(file, 'trust_secret_file')));
  const watch = await loadLive([file], load, context.log);
  return {
    of: (client) => ({
      verify(credentials, address, done) {
        if (client.trusted && credentials) {
          const { name, password } = credentials;
          if (timingSafeEqual(digestOfSecret(password), secretDigest)) {
            return done({ ok: true, name: name && name !== NO_USER ? name : client.addressUid });
          }
        }
        if (users) return users.verify(credentials, address, done);
        if (credentials) {
          logins.failed(credentials.name, address, 'wrong-password');
          const cause = client.trusted ? 'has the wrong secret' : 'is not in trust=';
          client.listener.warn(`${client.peerAddress} tried to log in, but ${cause}`);
        }
        done(WRONG);
      },
      close: async () => {},
    }),
    close: () => watch.close(),
  };
}
