import { Observable } from './observable.js';

const KEY = 'weir-token';

export type Session = { readonly token: string } | { readonly token?: never; refused: boolean };

export const session = new Observable<Session>(restore());

/** A browser may forbid storage, and then the token lasts until the page is loaded again. */
function withStorage<Result>(use: (storage: Storage) => Result): Result | undefined {
  try {
    return use(sessionStorage);
  } catch {
    return undefined;
  }
}

function restore(): Session {
  const token = withStorage((storage) => storage.getItem(KEY));
  return token ? { token } : { refused: false };
}

export function signIn(token: string): void {
  // Other characters are in no admin token, and could not be sent in a header.
  if (!/^[\x21-\x7e]+$/.test(token)) return signOut({ refused: true });
  withStorage((storage) => storage.setItem(KEY, token));
  session.set({ token });
}

export function signOut(why: { refused: boolean }): void {
  withStorage((storage) => storage.removeItem(KEY));
  session.set(why);
}

/** A token from `#token=…` must stay neither in the address nor behind the Back button. */
export function takeTokenFromAddress(): void {
  if (!location.hash.startsWith('#token=')) return;
  const token = new URLSearchParams(location.hash.slice(1).replaceAll('+', '%2B')).get('token');
  history.replaceState(null, '', `${location.pathname}#/`);
  signIn(token ?? '');
}
