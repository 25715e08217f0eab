import { DAY_MS } from '../calendar.js';

const LONGEST_MONTH_MS = 31 * DAY_MS;

type Balances = Record<'total' | 'month', { readonly used: number; readonly limit: number | null }>;

/**
 * This is when a renewal starts unless the seller chooses. A customer who pays early loses nothing,
 * and one who has run out need not wait. A spent month does not end a term that has more months.
 */
export function usualStart({ total, month }: Balances, leftMs: number): 'now' | 'end' {
  const isSpent = ({ used, limit }: typeof total): boolean => used >= (limit ?? Infinity);
  const hasRunOut = isSpent(total) || (isSpent(month) && leftMs <= LONGEST_MONTH_MS);
  return leftMs > 0 && !hasRunOut ? 'end' : 'now';
}
