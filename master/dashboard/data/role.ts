import { createContext } from 'preact';
import { useContext } from 'preact/hooks';
import { includesRole, type TokenRole } from '../../../shared/accounts/roles.js';

export const RoleContext = createContext<TokenRole>('read');

/** The server refuses what a token may not do. This only keeps such buttons off the page. */
export function useMay(needed: TokenRole): boolean {
  return includesRole(useContext(RoleContext), needed);
}
