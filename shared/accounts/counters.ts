// Each term of an account has counters of its own, so a renewal has nothing to clear. The units are
// in capitals, which no unit of the rules has at its start.

/** This counter has a term's limits that renew. Reports and stored usage are under this unit. */
export const ACCOUNT = 'ACCOUNT';

/** This counter has the `total` limit. It sums the same bytes, and its "month" never ends. */
export const PREPAID = 'PREPAID';

/** An account has these limits, from the longest to the shortest. */
export const LIMITS = ['total', 'month', 'day', 'quarter'] as const;
export type LimitName = (typeof LIMITS)[number];

export function isAccountUnit(unit: string): boolean {
  return unit === ACCOUNT || unit === PREPAID;
}

/** This stands in the UID's place in both counters of a term. */
export function counterId(accountId: string, termId: string): string {
  return `${accountId}:${termId}`;
}

export function accountIdOf(counter: string): string {
  return counter.slice(0, counter.indexOf(':'));
}

/** These terms follow one of an account's terms, in order. */
export function termsAfter<Term>(terms: readonly Term[], term: Term): Term[] {
  return terms.slice(terms.indexOf(term) + 1);
}

/** Of terms in the order of `fromMs`, this is the one in force. The first holds before its time too. */
export function termAt<Term extends { readonly fromMs: number }>(
  terms: readonly Term[],
  atMs: number,
): Term {
  let place = terms.length - 1;
  while (place > 0 && terms[place]!.fromMs > atMs) place--;
  return terms[place]!;
}
