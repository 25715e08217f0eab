import type { WindowName } from '../shared/calendar.js';

/** One finite limit, and what happens once it is spent. */
export interface Limit {
  readonly window: WindowName;
  readonly bytes: number;
  /** `slow` comes from `exhausted=`, and `shadow` from `shadow=on`. */
  readonly effect: 'refuse' | 'slow' | 'shadow';
  /** The zone to slow to; 0 for the other effects. */
  readonly zone: number;
}

/** What the rules say about one counter. Equal terms of one rule set are one object. */
export interface Terms {
  /** The lowest limit for each window and effect. */
  readonly limits: readonly Limit[];
  /** True when a limit refuses or slows, so that bytes need a grant. */
  readonly limited: boolean;
  readonly resetDay: number;
  /** How long the counter stays in memory unused. */
  readonly idleMs: number;
  /** Equal across rule sets exactly when `limits` and `resetDay` are. */
  readonly key: string;
}

interface UnitTerms {
  readonly unit: string;
  readonly user: Terms;
  readonly total: Terms;
}

export interface Decision {
  readonly allowed: boolean;
  /** 0 for none, and for a denial. */
  readonly zone: number;
  /**
   * Sorted by name. A denial has units too: bytes that a proxy reports afterwards did move, and
   * are counted whatever the rules say by then.
   */
  readonly units: readonly UnitTerms[];
}
