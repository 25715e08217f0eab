import { timeOrNull } from '../../monitoring/agents.js';
import type { Server } from '../../server.js';

/** A linked agent is always a few seconds behind, which is no reason to name it. */
const USUAL_LAG_MS = 60_000;

/** Whether an export can be billed. */
export interface Completeness {
  /** Every agent has reported all that it counted before this time. Null if that is unknown. */
  readonly complete_through: string | null;
  /** True when the period that was asked for ends by then. */
  readonly complete: boolean;
  /** The agents that may still owe reports for the period. */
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
