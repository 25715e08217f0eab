import { readdir } from 'node:fs/promises';
import { basename, dirname, extname, join } from 'node:path';
import type { Logger } from 'pino';
import { codeOf } from '../../../shared/failure.js';
import { LogFile } from './log-file.js';
import { explainLogFault } from './log-health.js';
import type { LogReader } from './log-reader.js';
import { FINISHED, type Positions } from './positions.js';

/** Databases are never opened here, as closing any descriptor of one drops SQLite's locks on it. */
const DATABASE = /\.db(-wal|-shm|\.lock)?$/;

/** The follower has the files with these fingerprints open, and reads them itself. */
type OpenFiles = ReadonlySet<string | undefined>;

/** A scan finds the lines that were rotated away before they were counted. */
export class RotatedFiles {
  /** The keys are inode, size and time at the last scan, so an unchanged file is not read again. */
  private seen = new Map<string, string | undefined>();

  constructor(
    private readonly path: string,
    private readonly positions: Positions,
    private readonly reader: LogReader,
    private readonly log: Logger,
    private readonly stopped: AbortSignal,
  ) {}

  /** When a log is followed for the first time, its rotated files are history, and not charged. */
  async scan(open: OpenFiles): Promise<void> {
    const last = this.positions.lastAt(this.path);
    const paths = await otherFilesBeside(this.path);
    const isRotated = (path: string): boolean => isRotatedName(basename(path), basename(this.path));
    const seen = new Map<string, string | undefined>();
    for (const path of paths.filter(isRotated)) {
      await this.visit(path, async (file) => {
        const { size, mtimeMs } = await file.stat();
        const version = `${file.inode}:${size}:${mtimeMs}`;
        const fingerprint = this.seen.get(version) ?? (await file.fingerprint());
        if (fingerprint && !this.seen.has(version)) {
          if (last === undefined) this.skipToEnd(file, size, fingerprint, open);
          else await this.catchUp(file, fingerprint, open);
        }
        seen.set(version, fingerprint);
      }).catch((error: unknown) => {
        // One bad file, such as a gzip that is still being written, must not hold up the others.
        this.stopped.throwIfAborted();
        this.log.warn(
          { file: path },
          `cannot read a rotated access log: ${explainLogFault(error)}`,
        );
      });
    }
    this.seen = seen;
    const fingerprints = new Set([...open, ...seen.values()]);
    for (const fingerprint of fingerprints) if (fingerprint) this.positions.renew(fingerprint);
    if (!last || fingerprints.has(last)) return;
    const others = paths.filter((path) => !isRotated(path));
    await this.search(others, last, open);
  }

  /** The file that was being followed may have been given any name. */
  private async search(paths: readonly string[], wanted: string, open: OpenFiles): Promise<void> {
    for (const path of paths) {
      const fingerprint = await this.visit(path, (file) => file.fingerprint()).catch(
        () => undefined,
      );
      if (fingerprint === wanted)
        return this.visit(path, (file) => this.catchUp(file, wanted, open));
    }
    this.log.warn(
      { file: this.path },
      'the previous access log is not in its folder, plain or gzip; any unread lines in it are lost',
    );
    this.positions.setLastAt(this.path, '');
  }

  private async visit<T>(
    path: string,
    task: (file: LogFile) => Promise<T>,
  ): Promise<T | undefined> {
    const file = await LogFile.open(path, path.endsWith('.gz'));
    try {
      return file && (await task(file));
    } finally {
      await file?.close();
    }
  }

  private skipToEnd(file: LogFile, size: number, fingerprint: string, open: OpenFiles): void {
    if (open.has(fingerprint) || this.positions.get(fingerprint)) return;
    this.positions.set(fingerprint, file.compressed ? FINISHED : { offset: size });
  }

  private async catchUp(file: LogFile, fingerprint: string, open: OpenFiles): Promise<void> {
    if (this.positions.get(fingerprint)?.offset === FINISHED.offset) return;
    await this.reader.readRest(file, fingerprint);
    if (file.compressed && !open.has(fingerprint)) this.positions.set(fingerprint, FINISHED);
  }
}

async function otherFilesBeside(path: string): Promise<string[]> {
  const entries = await readdir(dirname(path), { withFileTypes: true }).catch((error: unknown) => {
    if (codeOf(error) === 'ENOENT') return [];
    throw error;
  });
  return entries
    .filter(
      (entry) => entry.isFile() && entry.name !== basename(path) && !DATABASE.test(entry.name),
    )
    .map(({ name }) => join(dirname(path), name));
}

/**
 * `a.log.1`, `a.log-20270101`, `a.log.old` and `a-2027-01-01T00-00-00.log` are rotated names, each
 * also with `.gz`. `a-2.log` is not, because it may well be another agent's log.
 */
export function isRotatedName(name: string, log: string): boolean {
  const plain = name.replace(/\.gz$/, '');
  if (plain.startsWith(log) && /^[-._](\d[-.:_\dTZ]*|old)$/.test(plain.slice(log.length))) {
    return true;
  }
  const extension = extname(log);
  const stem = log.slice(0, log.length - extension.length);
  const middle = plain.slice(stem.length, plain.length - extension.length);
  return (
    plain.startsWith(stem) &&
    plain.endsWith(extension) &&
    /^[-._]\d{4}-?\d\d-?\d\d[-.:_\dTZ]*(size|time)?$/.test(middle)
  );
}
