import { randomBytes } from 'node:crypto';

/** A run names one process's entries. It is new at each start, so restored or copied state is safe. */
export function newRunId(): string {
  return randomBytes(12).toString('base64url');
}
