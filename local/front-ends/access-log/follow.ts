import { setTimeout as pause } from 'node:timers/promises';
import type { AccessLogConfig } from '../../../shared/config/types.js';
import { Failure } from '../../../shared/failure.js';
import type { FrontEnd, WatchedContext } from '../front-end.js';
import { LogFile } from './log-file.js';
import { explainLogFault, LogHealth } from './log-health.js';
import { LogReader } from './log-reader.js';
import { Positions } from './positions.js';
import { RotatedFiles } from './rotated.js';

const POLL_MS = 50;
const SCAN_INTERVAL_MS = 60_000;
/** A rotated file stays open this long after its last line, for workers that reopen late. */
const LINGER_MS = 60_000;
const MAX_OPEN_FILES = 16;

export async function startAccessLog(
  { file }: AccessLogConfig,
  context: WatchedContext,
): Promise<FrontEnd> {
  const first = await LogFile.open(file).catch((error: unknown) => {
    throw new Failure(`cannot read ${file} (access_log): ${explainLogFault(error)}`);
  });
  if (first) await first.close();
  else context.log.info({ file }, 'the access log does not exist yet; waiting for it');
  const stop = new AbortController();
  const running = new Follower(file, context, stop.signal).run();
  return {
    close() {
      stop.abort();
      return running;
    },
  };
}

interface FollowedFile {
  readonly file: LogFile;
  fingerprint?: string;
  /** This holds the file's size and time when it was last read to its end. */
  version?: string;
  activeMs: number;
}

class Follower {
  private readonly health: LogHealth;
  private readonly positions: Positions;
  private readonly reader: LogReader;
  private readonly rotated: RotatedFiles;
  /** The oldest file comes first, and the last is the one most recently found at the path. */
  private readonly files: FollowedFile[] = [];
  private scanDueMs = 0;

  constructor(
    private readonly path: string,
    private readonly context: WatchedContext,
    private readonly stopped: AbortSignal,
  ) {
    this.positions = new Positions(context.gate);
    this.health = new LogHealth(path);
    context.watch.addLog(this.health);
    this.reader = new LogReader(this.health, this.positions, context, stopped);
    this.rotated = new RotatedFiles(path, this.positions, this.reader, context.log, stopped);
  }

  async run(): Promise<void> {
    while (!this.stopped.aborted) {
      const more = this.context.gate.ready && (await this.turn().catch((e) => this.report(e)));
      if (!more) await pause(POLL_MS);
    }
    await Promise.all(this.files.map(({ file }) => file.close()));
  }

  /** The result is true when more lines are waiting. */
  private async turn(): Promise<boolean> {
    if (this.context.gate.full) {
      // The lines wait in their files. An open file outlasts its rotation, and even its deletion.
      if (this.files.length < MAX_OPEN_FILES) await this.openNewest();
      return false;
    }
    // The files already open are read even if their successor can't be.
    const fault = await this.openNewest().catch((error: unknown) => error);
    let more = false;
    for (const followed of this.files) more = (await this.read(followed)) || more;
    if (performance.now() >= this.scanDueMs) await this.scan();
    await this.closeOldest();
    if (fault) this.report(fault);
    else this.health.fault = undefined;
    return more;
  }

  private async openNewest(): Promise<void> {
    const file = await LogFile.open(this.path).catch((error: unknown) => {
      this.health.missing = false;
      throw error;
    });
    this.health.missing = !file;
    if (!file) return;
    if (this.files.at(-1)?.file.inode === file.inode) return file.close();
    this.files.push({ file, activeMs: performance.now() });
    this.scanDueMs = 0;
  }

  private async read(followed: FollowedFile): Promise<boolean> {
    const { file } = followed;
    const { size, mtimeMs } = await file.stat();
    const version = `${size}:${mtimeMs}`;
    if (version === followed.version) return false;
    followed.activeMs = performance.now();
    const fingerprint = await file.fingerprint();
    // After `copytruncate`, the rest of the old lines are in the copy.
    if (fingerprint !== followed.fingerprint) this.scanDueMs = 0;
    followed.fingerprint = fingerprint;
    if (fingerprint) await this.stepBackIfShort(file, fingerprint);
    const more = fingerprint !== undefined && (await this.reader.readPiece(file, fingerprint));
    if (!more) followed.version = version;
    return more;
  }

  /** A power cut can take the end of a log, and new lines then start before the position. */
  private async stepBackIfShort(file: LogFile, fingerprint: string): Promise<void> {
    const offset = this.positions.get(fingerprint)?.offset ?? 0;
    const { size } = await file.stat();
    if (size >= offset || (await file.fingerprint()) !== fingerprint) return;
    this.context.log.warn({ file: this.path }, 'the access log has lost its end; going on there');
    this.positions.set(fingerprint, { offset: size });
  }

  private async scan(): Promise<void> {
    const first = this.positions.lastAt(this.path) === undefined;
    // The time is set first, so that a folder that can't be listed is not tried in every turn.
    this.scanDueMs = performance.now() + SCAN_INTERVAL_MS;
    await this.rotated.scan(new Set(this.files.map(({ fingerprint }) => fingerprint)));
    // While the new file is empty, the proxy may still be writing to the one before.
    const newest = this.files.findLast(({ fingerprint }) => fingerprint)?.fingerprint;
    if (newest || first) this.positions.setLastAt(this.path, newest ?? '');
  }

  private async closeOldest(): Promise<void> {
    const [oldest, ...newer] = this.files;
    if (!oldest || newer.length === 0) return;
    const over =
      newer.some(({ fingerprint }) => fingerprint) &&
      performance.now() - oldest.activeMs > LINGER_MS;
    if (!over && this.files.length <= MAX_OPEN_FILES) return;
    if (oldest.fingerprint) await this.reader.readRest(oldest.file, oldest.fingerprint);
    this.files.shift();
    await oldest.file.close();
  }

  private report(error: unknown): false {
    const fault = explainLogFault(error);
    if (fault !== this.health.fault && !this.stopped.aborted) {
      this.context.log.error({ file: this.path }, `cannot follow the access log: ${fault}`);
    }
    this.health.fault = fault;
    return false;
  }
}
