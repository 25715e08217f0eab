const ZERO = 0x30;

/**
 * The text has up to 15 digits, or is a log's dash for none. `Number` calls into the runtime, which
 * takes several times as long.
 */
export function wholeNumber(digits: string): number {
  let value = 0;
  for (let i = 0; i < digits.length; i++) value = 10 * value + (digits.charCodeAt(i) - ZERO);
  return value < 0 ? 0 : value;
}
