import { HttpError } from '../../../shared/net/http.js';
import type { AdminContext } from './route.js';

const DISK_WAIT_MS = 10_000;

/** A full or locked disk never calls back, so a request waits only for a limited time. */
export function finishesInTime(start: (done: () => void) => void, extraMs = 0): Promise<boolean> {
  return new Promise((resolve) => {
    const deadline = setTimeout(resolve, DISK_WAIT_MS + extraMs, false).unref();
    start(() => {
      clearTimeout(deadline);
      resolve(true);
    });
  });
}

/** Other masters' counters are read from the tables. The result is false if those may be behind. */
export async function hearOtherMasters({
  server: { others, ready },
  store,
}: AdminContext): Promise<boolean> {
  if (!others) return true;
  let complete = false;
  const ask = (done: () => void): void =>
    others.rollUp((all) => {
      complete = all;
      done();
    });
  return ready && !store.trouble && (await finishesInTime(ask)) && complete;
}

/** Lists read the usage tables, which lack the newest entries until a rollup has run. */
export async function tryRollUp({ server, store }: AdminContext): Promise<boolean> {
  const { journal } = server.ledger;
  if (journal.pending.every(({ through }) => through === 0)) return true;
  return !store.trouble && finishesInTime((done) => journal.rollUp(done));
}

/** An answer such as a bill must fail rather than leave out the newest entries. */
export async function requireRollUp(context: AdminContext): Promise<void> {
  const [own, others] = await Promise.all([tryRollUp(context), hearOtherMasters(context)]);
  if (own && others) return;
  const cause =
    context.store.trouble ?? (own ? 'another master has not answered' : 'the disk is slow');
  throw new HttpError(503, `the database lacks the latest entries: ${cause}`);
}
