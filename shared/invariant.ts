/**
 * This throws unless one of the numbered invariants of docs/contributing/protocol.md holds. Each is
 * checked before the step that would break it, so the link or the process ends while the ledger is
 * still right.
 */
export function invariant(holds: unknown, number: number, problem: string): asserts holds {
  if (!holds) throw new Error(`${problem} (invariant ${number})`);
}
