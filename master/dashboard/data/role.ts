import { createContext } from 'preact';
import { useContext } from 'preact/hooks';
import type { Caller } from '../../admin/answers.js';

type Role = Caller['role'];

/** Each role may do all that the roles before it may. */
const ROLES: readonly Role[] = ['read', 'support', 'admin'];

export const RoleContext = createContext<Role>('read');

/** The server refuses what a token may not do. This only keeps such buttons off the page. */
export function useMay(needed: Role): boolean {
  return ROLES.indexOf(useContext(RoleContext)) >= ROLES.indexOf(needed);
}
