import { statSync } from 'node:fs';
import type { Place, Problems } from '../text/problems.js';
import { readTextFile } from '../text/read.js';

/** This many random characters hold 80 bits as hex digits, and 120 as base64. */
const MIN_SECRET_LENGTH = 20;

/** A file that cannot be read is left for its user to report, as it may be made later. */
export function warnOfShortSecret(
  warnings: Problems,
  place: Place | undefined,
  file: string | undefined,
): void {
  if (!file) return;
  let length: number;
  try {
    // A pipe can be read only once.
    if (!statSync(file).isFile()) return;
    length = readTextFile(file).trim().length;
  } catch {
    return;
  }
  if (length === 0 || length >= MIN_SECRET_LENGTH) return;
  warnings.add(
    place,
    `the secret in ${file} has fewer than ${MIN_SECRET_LENGTH} characters, so it may be guessed; ` +
      '"weir secret" makes a good one',
  );
}
