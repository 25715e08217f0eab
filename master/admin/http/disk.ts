import { HttpError } from '../../../shared/net/http.js';
import type { AdminContext } from './route.js';

const DISK_WAIT_MS = 10_000;

/** Whether `start` calls back in time. A full or locked disk makes callbacks wait without end. */
export function finishesInTime(start: (done: () => void) => void): Promise<boolean> {
  return new Promise((resolve) => {
    const deadline = setTimeout(resolve, DISK_WAIT_MS, false).unref();
    start(() => {
      clearTimeout(deadline);
      resolve(true);
    });
  });
}

/** Brings the tables, which lists are read from, up to this moment. False if the disk will not. */
export async function tryRollUp({ server, store }: AdminContext): Promise<boolean> {
  const { journal } = server.ledger;
  if (journal.pending.every(({ through }) => through === 0)) return true;
  return !store.trouble && finishesInTime((done) => journal.rollUp(done));
}

/** For answers that would mislead if they were behind, such as a bill. */
export async function requireRollUp(context: AdminContext): Promise<void> {
  if (await tryRollUp(context)) return;
  const cause = context.store.trouble ?? 'the disk is slow';
  throw new HttpError(503, `the database lacks the latest entries: ${cause}`);
}
