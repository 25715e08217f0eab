import { timeOrNull } from '../../monitoring/agents.js';
import type { Server } from '../../server.js';

/** A linked agent is always a few seconds behind, which is no reason to name it. */
const USUAL_LAG_MS = 60_000;

/** An export can be billed only when it is complete. */
export interface Completeness {
  /** Every agent has reported all that it counted before this time, which is null if unknown. */
  readonly complete_through: string | null;
  /** A period is complete if it ends by `complete_through`. */
  readonly complete: boolean;
  /** These agents may still have reports for the period. */
  readonly waiting_for: readonly string[];
}

/** `endMs` is Infinity for a period without an end. */
export function completenessOf(
  { roster, agents, cluster }: Server,
  throughMs: number | null,
  endMs: number,
): Completeness {
  const nowMs = Date.now();
  const dueMs = (name: string): number => {
    const away = cluster.role === 'master' && !agents.sessions.has(name);
    return away || endMs <= nowMs ? endMs : nowMs - USUAL_LAG_MS;
  };
  const behind = roster.list().filter((one) => (one.completeThroughMs ?? 0) < dueMs(one.name));
  return {
    complete_through: timeOrNull(throughMs),
    complete: throughMs !== null && throughMs >= endMs,
    waiting_for: behind.map(({ name }) => name).sort(),
  };
}
