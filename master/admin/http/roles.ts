import { includesRole, ROLES, type TokenRole } from '../../../shared/accounts/roles.js';
import { HttpError } from '../../../shared/net/http.js';

/** The token that a request bears. */
export interface Caller {
  readonly name: string;
  readonly role: TokenRole;
}

/** The token in `admin_token_file` has this name in the audit, so no other token may take it. */
export const FILE_TOKEN: Caller = { name: 'admin', role: 'admin' };

/** `what` begins the error's sentence, as in "undoing a reset". */
export function requireRole(caller: Caller, needed: TokenRole, what = 'this'): void {
  if (includesRole(caller.role, needed)) return;
  const enough = ROLES.slice(ROLES.indexOf(needed)).join(' or ');
  throw new HttpError(
    403,
    `${what} needs the role ${enough}, and the token "${caller.name}" has the role ${caller.role}`,
  );
}
