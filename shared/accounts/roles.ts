/** Each role may do all that the roles before it may. */
export const ROLES = ['read', 'support', 'admin'] as const;
export type TokenRole = (typeof ROLES)[number];

export function includesRole(role: TokenRole, needed: TokenRole): boolean {
  return ROLES.indexOf(role) >= ROLES.indexOf(needed);
}
