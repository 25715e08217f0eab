import type { Logger } from 'pino';
import { LogFile } from './log-file.js';
import { explainLogFault } from './log-health.js';
import { neighboursOf } from './neighbours.js';
import { FINISHED, type Positions } from './positions.js';
import type { Reader } from './reader.js';

/** The fingerprints of the files that the follower has open, and reads itself. */
type Open = ReadonlySet<string | undefined>;

/** Finds lines that were rotated away before they were counted. */
export class RotatedFiles {
  /** Fingerprints by inode, size and time at the last scan. An unchanged file is not read again. */
  private seen = new Map<string, string | undefined>();

  constructor(
    private readonly path: string,
    private readonly positions: Positions,
    private readonly reader: Reader,
    private readonly log: Logger,
    private readonly stopped: AbortSignal,
  ) {}

  /** When a log is followed for the first time, its rotated files are history, and not charged. */
  async scan(open: Open): Promise<void> {
    const last = this.positions.lastAt(this.path);
    const { rotated, others } = await neighboursOf(this.path);
    const seen = new Map<string, string | undefined>();
    for (const path of rotated) {
      await this.visit(path, async (file) => {
        const { size, mtimeMs } = await file.stat();
        const version = `${file.inode}:${size}:${mtimeMs}`;
        const print = this.seen.get(version) ?? (await file.fingerprint());
        if (print && !this.seen.has(version)) {
          if (last === undefined) this.passOver(file, size, print, open);
          else await this.catchUp(file, print, open);
        }
        seen.set(version, print);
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
    const prints = new Set([...open, ...seen.values()]);
    for (const print of prints) if (print) this.positions.renew(print);
    if (last && !prints.has(last)) await this.search(others, last, open);
  }

  /** The file that was being followed may have been given any name. */
  private async search(paths: readonly string[], wanted: string, open: Open): Promise<void> {
    for (const path of paths) {
      const print = await this.visit(path, (file) => file.fingerprint()).catch(() => undefined);
      if (print === wanted) return this.visit(path, (file) => this.catchUp(file, wanted, open));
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

  private passOver(file: LogFile, size: number, print: string, open: Open): void {
    if (open.has(print) || this.positions.get(print)) return;
    this.positions.set(print, file.compressed ? FINISHED : { offset: size });
  }

  private async catchUp(file: LogFile, print: string, open: Open): Promise<void> {
    if (this.positions.get(print)?.offset === FINISHED.offset) return;
    await this.reader.readRest(file, print);
    if (file.compressed && !open.has(print)) this.positions.set(print, FINISHED);
  }
}
