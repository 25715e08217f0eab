import type { Cycle, WindowName } from '../shared/calendar.js';

export interface Limit {
  readonly window: WindowName;
  readonly bytes: number;
  /** `slow` comes from `exhausted=`, and `shadow` from `shadow=on`. */
  readonly effect: 'refuse' | 'slow' | 'shadow';
  /** A `slow` limit moves the user to this zone. It is 0 for the other effects. */
  readonly zone: number;
}

/** Terms are what the rules say about one counter. In a rule set, equal terms are one object. */
export interface Terms {
  /** Only the lowest limit is kept for each window and effect. */
  readonly limits: readonly Limit[];
  /** This is true when a limit refuses or slows, so that bytes need a grant. */
  readonly limited: boolean;
  readonly resetDay: number;
  /** Only an account may have cycles in place of months. */
  readonly cycle: Cycle | undefined;
  /** An unused counter stays in memory for this long. */
  readonly idleMs: number;
  /** Keys are equal across rule sets exactly when the limits and the months are. */
  readonly key: string;
}

interface UnitTerms {
  readonly unit: string;
  readonly user: Terms;
  readonly total: Terms;
}

export interface Decision {
  readonly allowed: boolean;
  /** The zone is 0 when there is none, and for a denial. */
  readonly zone: number;
  /** This multiplies what an account is charged, in thousandths. */
  readonly weight: number;
  /**
   * The units are sorted by name. A denial has units too, because bytes that a proxy reports
   * afterwards did move, and are counted whatever the rules say by then.
   */
  readonly units: readonly UnitTerms[];
}
