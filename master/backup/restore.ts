import { randomBytes } from 'node:crypto';
import { existsSync, lchownSync, renameSync, rmSync, statSync } from 'node:fs';
import { dirname } from 'node:path';
import { Failure, messageOf } from '../../shared/failure.js';
import { writeMeta } from '../../shared/sql.js';
import { lockDatabase, openDatabase, openForReading } from '../../shared/sqlite.js';
import { LEDGER_SCHEMA } from '../storage/schema.js';
import { writeCopy } from './copy.js';

/** The files that SQLite keeps beside a database belong to it alone, so they move with it. */
const SUFFIXES = ['', '-wal', '-shm'];

/** The check throws a Failure, which calls the file `name`, unless it is a master's database. */
export function checkBackup(file: string, name = file): void {
  try {
    const db = openForReading(file);
    try {
      if (db.pragma('application_id', { simple: true }) !== LEDGER_SCHEMA.id) {
        throw new Error(`it is not ${LEDGER_SCHEMA.title}`);
      }
      const outcome = db.pragma('quick_check(1)', { simple: true }) as string;
      if (outcome !== 'ok') throw new Error(outcome);
    } finally {
      db.close();
    }
  } catch (error) {
    throw new Failure(`${name} is not a usable backup: ${messageOf(error)}`);
  }
}

/** The server must be stopped. Its old database is kept, and the result is the path to it. */
export async function restoreBackup(file: string, path: string): Promise<string | undefined> {
  checkBackup(file);
  const unlock = lockDatabase(path);
  const fresh = `${path}.restoring`;
  const discardFresh = (): void =>
    SUFFIXES.forEach((suffix) => rmSync(fresh + suffix, { force: true }));
  try {
    giveToFolderOwner(`${path}.lock`);
    discardFresh();
    await writeCopy(file, fresh);
    const db = openDatabase(fresh, LEDGER_SCHEMA);
    // Peers remember how far they have read a store's journal, and this one has gone back.
    writeMeta(db, 'store_id', randomBytes(12).toString('hex'));
    db.close();
    giveToFolderOwner(fresh);
    const aside = `${path}.replaced-${Date.now()}`;
    const old = SUFFIXES.filter((suffix) => existsSync(path + suffix));
    for (const suffix of old) renameSync(path + suffix, aside + suffix);
    renameSync(fresh, path);
    return old.length > 0 ? aside : undefined;
  } catch (error) {
    throw new Failure(`cannot restore ${file}: ${messageOf(error)}`);
  } finally {
    discardFresh();
    unlock();
  }
}

/** A server that runs as its folder's owner could not open a file that root has made there. */
function giveToFolderOwner(file: string): void {
  if (process.getuid?.() !== 0) return;
  const { uid, gid } = statSync(dirname(file));
  lchownSync(file, uid, gid);
}
