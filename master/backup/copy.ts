import { once } from 'node:events';
import { open, rm, writeFile, type FileHandle } from 'node:fs/promises';
import { Worker } from 'node:worker_threads';
import { Failure, messageOf } from '../../shared/failure.js';

const beingCopied = new Set<string>();

/** The copy shows the database at one moment, and includes what its WAL holds. */
export async function writeCopy(from: string, to: string): Promise<void> {
  await writeFile(to, '', { mode: 0o600 });
  const workerData = { from, to };
  await once(new Worker(new URL('./copy-thread.js', import.meta.url), { workerData }), 'exit');
}

/**
 * The copy is made at the disk's speed, so that a slow client holds no transaction open. Its file
 * is already unlinked, so the caller frees the space by closing it.
 */
export async function copyDatabase(path: string): Promise<FileHandle> {
  if (beingCopied.has(path)) throw new Failure('another backup is being made; try again shortly');
  beingCopied.add(path);
  const to = `${path}.copy`;
  try {
    await writeCopy(path, to);
    return await open(to);
  } catch (error) {
    throw new Failure(`cannot copy the database to ${to}: ${messageOf(error)}`);
  } finally {
    await rm(to, { force: true }).finally(() => beingCopied.delete(path));
  }
}
