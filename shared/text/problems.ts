import { Failure } from '../failure.js';
import { counted } from './words.js';

export const MAX_PROBLEMS = 100;
/** Past this many errors a file is plainly of another kind, and reading stops. */
export const MAX_ERRORS_READ = 1000;

/** Lines and columns count from 1. */
export interface Place {
  readonly line: number;
  readonly column: number;
}

/** Each error has one line, in the form `file:line:column: …`. */
export class SourceErrors extends Failure {
  constructor(readonly lines: readonly string[]) {
    super(lines.join('\n'));
  }
}

/** This collects one file's errors or warnings. Those past `MAX_PROBLEMS` are only counted. */
export class Problems {
  private readonly kept: { place: Place | undefined; message: string }[] = [];
  private total = 0;

  constructor(
    readonly file: string,
    private readonly kind: 'error' | 'warning' = 'error',
  ) {}

  get count(): number {
    return this.total;
  }

  /** Without a place, the problem is the whole file's. */
  add(place: Place | undefined, message: string): void {
    if (this.total++ >= MAX_PROBLEMS) return;
    // The place may be a token, whose text would keep the whole source in memory.
    this.kept.push({ place: place && { line: place.line, column: place.column }, message });
  }

  copy(): Problems {
    const copy = new Problems(this.file, this.kind);
    copy.kept.push(...this.kept);
    copy.total = this.total;
    return copy;
  }

  lines(): string[] {
    const label = this.kind === 'warning' ? 'warning: ' : '';
    const lines = this.kept
      .toSorted((a, b) => comparePlaces(a.place, b.place))
      .map(({ place, message }) => {
        const where = place ? `:${place.line}:${place.column}` : '';
        return `${this.file}${where}: ${label}${message}`;
      });
    const more = this.total - lines.length;
    if (more > 0) lines.push(`${this.file}: and ${counted(more, `more ${this.kind}`)}`);
    return lines;
  }

  throwIfAny(): void {
    if (this.total > 0) throw new SourceErrors(this.lines());
  }
}

function comparePlaces(a: Place | undefined, b: Place | undefined): number {
  if (!a || !b) return Number(!a) - Number(!b);
  return a.line - b.line || a.column - b.column;
}
