import { codeOf, messageOf } from '../../../shared/failure.js';
import type { LogSource } from '../../monitoring/usage-watch.js';

/** In a log that has counted before, fewer bad lines in a row are taken for an accident. */
const MANY_BAD_LINES = 10;
/** Only some of a site's lines may lose their stamp, so the warning outlasts a good line. */
const LOST_STAMP_HOLD_MS = 60_000;

const PERMISSION_ADVICE =
  "the agent's user must be able to read the file and list its folder: add it to the file's " +
  'group, and run "chmod g+r" on the file (Caddy makes its log with mode 0600)';

export function explainLogFault(error: unknown): string {
  return codeOf(error) === 'EACCES' ? `permission denied; ${PERMISSION_ADVICE}` : messageOf(error);
}

export class LogHealth implements LogSource {
  missing = false;
  /** This says why the file can't be read, and is undefined while it can. */
  fault: string | undefined;
  private hasCounted = false;
  private badLines = 0;
  private cause = '';
  private stampLostAtMs = -Infinity;

  constructor(readonly path: string) {}

  counted(): void {
    this.hasCounted = true;
    this.badLines = 0;
  }

  skipped(cause: string, stampLost: boolean): void {
    this.badLines++;
    this.cause = cause;
    if (stampLost) this.stampLostAtMs = performance.now();
  }

  problem(): string | undefined {
    if (this.fault) return `The access log ${this.path} is not being counted: ${this.fault}.`;
    const bad =
      this.badLines >= (this.hasCounted ? MANY_BAD_LINES : 1) ||
      performance.now() - this.stampLostAtMs < LOST_STAMP_HOLD_MS;
    if (!bad) return undefined;
    return `Lines of the access log ${this.path} are not counted. The last was skipped because ${this.cause}.`;
  }
}
