const LINE_EVERY_MS = 1000;
const REDRAW_EVERY_MS = 100;

/** Progress goes to standard error once work has taken a second: one line on a terminal, else many. */
export class ProgressLine {
  private nextMs = performance.now() + LINE_EVERY_MS;

  /** `done` goes from 0 to 1, and is left out where it is not known. */
  show(stage: string, done?: number): void {
    const { stderr } = process;
    if (performance.now() < this.nextMs) return;
    this.nextMs = performance.now() + (stderr.isTTY ? REDRAW_EVERY_MS : LINE_EVERY_MS);
    const text = done === undefined ? stage : `${stage}: ${Math.floor(100 * done)}%`;
    stderr.write(stderr.isTTY ? `\r\x1b[K${text}` : `${text}\n`);
  }

  clear(): void {
    if (process.stderr.isTTY) process.stderr.write('\r\x1b[K');
  }
}
