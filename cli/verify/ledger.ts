import { existsSync } from 'node:fs';
import { nameOfLedger } from '../../master/backup/ledger-ends.js';
import { openReader } from '../../master/postgres/open-reader.js';
import { targetsOf } from '../../master/postgres/prepare.js';
import { visitQuarterUsage, type QuarterUsage } from '../../master/queries/quarter-usage.js';
import { quarterBefore } from '../../master/storage/prune.js';
import { ledgerPath } from '../../master/storage/schema.js';
import type { Span } from '../../shared/calendar.js';
import { getOrAdd } from '../../shared/collections.js';
import type { MasterConfig } from '../../shared/config/types.js';
import { Failure, messageOf } from '../../shared/failure.js';
import type { Database } from '../../shared/sql.js';
import { MAX_QUARTERS } from './wire.js';

/** This has one user's bytes, both ways together, by quarter and unit. */
export type UserUsage = Map<number, Map<string, number>>;

/** The ledger is only read, so its masters may be running or not. */
export class LedgerReader {
  /** Older quarters have been removed. */
  readonly firstKeptQuarter: number;
  private readonly db: Database;

  constructor(private readonly config: MasterConfig) {
    const { stores, dbPrefix, historyDays } = config;
    const path = ledgerPath(dbPrefix);
    if (!stores && !existsSync(path)) throw new Failure(`there is no ledger at ${path}`);
    this.db = this.explained(() =>
      openReader(stores ? { targets: targetsOf(stores), owner: 'verify' } : path),
    );
    this.firstKeptQuarter = this.explained(() => quarterBefore(this.db, historyDays));
  }

  read(spans: readonly Span[], isWanted: (usage: QuarterUsage) => boolean): Map<string, UserUsage> {
    const users = new Map<string, UserUsage>();
    let quarters = 0;
    const newQuarter = (): Map<string, number> => {
      if (++quarters <= MAX_QUARTERS) return new Map();
      throw new Failure(
        `the ledger has more than ${MAX_QUARTERS} quarter-hours of these clients together; give fewer files, or fewer --clients`,
      );
    };
    const add = (row: QuarterUsage): void => {
      if (!isWanted(row)) return;
      const usage = getOrAdd(users, row.uid, (): UserUsage => new Map());
      const units = getOrAdd(usage, row.quarter, newQuarter);
      units.set(row.unit, (units.get(row.unit) ?? 0) + row.down + row.up);
    };
    this.explained(() => visitQuarterUsage(this.db, !!this.config.stores, spans, add));
    return users;
  }

  close(): void {
    this.db.close();
  }

  private explained<Result>(work: () => Result): Result {
    try {
      return work();
    } catch (error) {
      if (error instanceof Failure) throw error;
      throw new Failure(`cannot read the ledger ${nameOfLedger(this.config)}: ${messageOf(error)}`);
    }
  }
}
