import type { Database } from '../../shared/sqlite.js';
import type { JobInput, JobName, JobResult } from './jobs.js';

/** The database as the state machines see it: reads answer at once, writes take their time. */
export interface Store {
  /** For short reads. It sees each job whole or not at all, and may see it before `done` runs. */
  readonly db: Database;

  /**
   * Jobs run in order, and `done` runs later, once on disk. One that fails is tried until it works.
   * The input must not be changed meanwhile.
   */
  write<Name extends JobName>(
    name: Name,
    input: JobInput<Name>,
    done: (result: JobResult<Name>) => void,
  ): void;

  /** A connection that keeps seeing the database as it is now. The caller closes it. */
  freeze(): Database;
}
