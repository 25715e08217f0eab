import type { Hello, Redirect, ToAgent } from '../../shared/wire/agent.js';
import type { Assignment } from '../../shared/wire/masters.js';

export type Role = 'master' | 'replica';

/** A placement says what to do with an agent that has called. After `wait` it is asked for again. */
export type Placement =
  | 'accept'
  | 'wait'
  | Redirect
  | Extract<ToAgent, { type: 'masters' }>
  /** A lasting refusal needs the operator, and so is logged. */
  | { type: 'refuse'; reason: string; isLasting?: boolean };

/** This is all that the code for agents needs to know of the other servers. */
export interface Leadership {
  readonly role: Role;
  /** It is true once this server could take agents. */
  readonly ready: boolean;
  /** It is false while a grant could overlap with another master's. */
  readonly mayGrant: boolean;
  /** Only one of many masters has this. */
  readonly assignment?: Assignment;
  place(hello: Hello, waitedMs: number): Placement;
  /** This calls back once all entries so far would outlive this server. */
  whenSafe(done: () => void): void;
  /** This calls back once whoever takes over would respect all grants so far. */
  whenKnown(done: () => void): void;
}
