export interface Claim {
  readonly wants: number;
  readonly weight: number;
}

/**
 * Divides `capacity` by max-min fairness: small claims are met in full, and the others share the
 * rest by weight. The parts are whole numbers, in the order of the claims.
 */
export function divideFairly(capacity: number, claims: readonly Claim[]): number[] {
  const parts = claims.map(() => 0);
  const perWeight = (index: number): number => claims[index]!.wants / claims[index]!.weight;
  let weightLeft = claims.reduce((total, { weight }) => total + weight, 0);
  for (const index of [...claims.keys()].sort((a, b) => perWeight(a) - perWeight(b))) {
    const { wants, weight } = claims[index]!;
    capacity -= parts[index] = Math.floor(Math.min(wants, (capacity * weight) / weightLeft));
    weightLeft -= weight;
  }
  return parts;
}

/** Adds an equal piece of `spare` to each part that is not zero. */
export function spread(parts: readonly number[], spare: number): number[] {
  const piece = Math.floor(Math.max(0, spare) / parts.filter((part) => part > 0).length);
  return parts.map((part) => (part > 0 ? part + piece : 0));
}
