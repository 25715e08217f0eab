import type { Logger } from 'pino';
import type { Clock } from '../../shared/clock.js';
import type { Roster } from '../agents/roster.js';
import type { Holders } from '../grants/holders.js';
import type { Ledger } from '../ledger/ledger.js';

export interface ReplicationParts {
  readonly ledger: Ledger;
  readonly holders: Holders;
  readonly roster: Roster;
  readonly clock: Clock;
  readonly log: Logger;
}

/** An instance is one run of a server. `store` changes when its database is lost. */
export interface ServerInstance {
  readonly index: number;
  readonly store: string;
  readonly run: string;
}
