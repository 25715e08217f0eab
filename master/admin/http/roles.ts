import { HttpError } from '../../../shared/net/http.js';

/** Each role may do all that the roles before it may. */
export const ROLES = ['read', 'support', 'admin'] as const;
export type TokenRole = (typeof ROLES)[number];

/** The token that a request bears. */
export interface Caller {
  readonly name: string;
  readonly role: TokenRole;
}

/** The token in `admin_token_file` has this name in the audit, so no other token may take it. */
export const FILE_TOKEN: Caller = { name: 'admin', role: 'admin' };

export function hasRole({ role }: Caller, needed: TokenRole): boolean {
  return ROLES.indexOf(role) >= ROLES.indexOf(needed);
}

/** `what` begins the error's sentence, as in "undoing a reset". */
export function requireRole(caller: Caller, needed: TokenRole, what = 'this'): void {
  if (hasRole(caller, needed)) return;
  const enough = ROLES.slice(ROLES.indexOf(needed)).join(' or ');
  throw new HttpError(
    403,
    `${what} needs the role ${enough}, and the token "${caller.name}" has the role ${caller.role}`,
  );
}
