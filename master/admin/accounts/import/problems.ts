/** An answer lists this many errors, and only counts the rest. */
const MAX_ERRORS_LISTED = 1000;

/** These are the options that settle what a file leaves open. */
export interface ReadOptions {
  readonly encoding?: string | undefined;
  readonly dates?: 'dmy' | 'mdy' | undefined;
  readonly decimal?: 'point' | 'comma' | undefined;
}

export interface RowError {
  /** The row starts on this line of the file. */
  readonly line: number;
  readonly column: string | null;
  readonly message: string;
}

/** All that is wrong with a file is collected, so that one round of mending is enough. */
export interface ImportProblems {
  readonly errors: RowError[];
  errorCount: number;
  readonly warnings: string[];
  /** The file can be read in two ways, and this option chooses one. */
  ask: keyof ReadOptions | null;
}

export function noProblems(): ImportProblems {
  return { errors: [], errorCount: 0, warnings: [], ask: null };
}

export function addError(problems: ImportProblems, error: RowError): void {
  if (problems.errorCount++ < MAX_ERRORS_LISTED) problems.errors.push(error);
}
