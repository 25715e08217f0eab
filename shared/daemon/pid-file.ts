import {
  closeSync,
  existsSync,
  fstatSync,
  openSync,
  readdirSync,
  readFileSync,
  rmSync,
  statSync,
  writeSync,
  type Stats,
} from 'node:fs';
import { codeOf, Failure, messageOf } from '../failure.js';

/** The pid file is removed at exit. A stale one is replaced, but a live daemon's is not. */
export function claimPidFile(path: string): void {
  let fd: number;
  try {
    removeIfStale(path);
    // The file stays open, so that a later start can tell us from a process that got our pid.
    fd = openSync(path, 'wx', 0o644);
    process.once('exit', () => release(path, fd));
    writeSync(fd, `${process.pid}\n`);
  } catch (error) {
    const cause = codeOf(error) === 'ENOENT' ? 'its folder does not exist' : messageOf(error);
    throw new Failure(`cannot write ${path} (pid_file): ${cause}`);
  }
}

function removeIfStale(path: string): void {
  const file = statSync(path, { throwIfNoEntry: false });
  if (!file) return;
  const text = file.isFile() ? readFileSync(path, 'utf8').trim() : undefined;
  if (text === undefined || !/^\d*$/.test(text)) throw new Error('it is not a pid file');
  if (text && isHeldBy(Number(text), file)) {
    throw new Error(`a daemon is already running as process ${text}`);
  }
  rmSync(path, { force: true });
}

function isHeldBy(pid: number, file: Stats): boolean {
  if (!existsSync('/proc/self/fd')) return pid !== process.pid && isAlive(pid);
  try {
    return readdirSync(`/proc/${pid}/fd`).some((fd) => isAt(`/proc/${pid}/fd/${fd}`, file));
  } catch {
    // The process is gone or another user's. It is the daemon only if that user wrote the file.
    return statSync(`/proc/${pid}`, { throwIfNoEntry: false })?.uid === file.uid;
  }
}

function isAlive(pid: number): boolean {
  try {
    return process.kill(pid, 0);
  } catch (error) {
    return codeOf(error) === 'EPERM';
  }
}

function isAt(path: string, file: Stats): boolean {
  const found = statSync(path, { throwIfNoEntry: false });
  return found?.ino === file.ino && found.dev === file.dev;
}

function release(path: string, fd: number): void {
  try {
    if (isAt(path, fstatSync(fd))) rmSync(path);
    closeSync(fd);
  } catch {
    // The next start will find the file stale.
  }
}
