import { Failure } from '../failure.js';
import { MAX_ZONE } from '../zone.js';
import { shown, suggestion } from './words.js';

// Each parser throws a Failure that names the cause. The caller adds where the text came from.

const SIZE = /^(\d*)(?:\.(\d+))?(?:([kmgt])(?:i?b)?|b)?$/i;
const TIME = /^(\d+|\d*\.\d+)([smhd]?)$/i;
const SECONDS = { '': 1, s: 1, m: 60, h: 3600, d: 86_400 };

export function meansUnlimited(text: string): boolean {
  return text === '-' || text === '-1' || text.toLowerCase() === 'unlimited';
}

/** The result is in bytes, rounded down. Infinity means no limit. */
export function parseSize(text: string): number {
  if (meansUnlimited(text)) return Infinity;
  const [, whole = '', fraction = '', suffix = ''] = SIZE.exec(text) ?? [];
  if (!whole && !fraction) {
    throw badNumber(text, 'a size', 'bytes, a number with k, m, g or t, or - for no limit');
  }
  if (fraction && !suffix) {
    throw new Failure(
      `${shown(text)} is not a whole number of bytes; drop the point, or add k, m, g or t`,
    );
  }
  const scale = 1024 ** (suffix ? 'kmgt'.indexOf(suffix.toLowerCase()) + 1 : 0);
  // Most decimal fractions have no exact double.
  const bytes = fraction
    ? Number((BigInt(whole + fraction) * BigInt(scale)) / 10n ** BigInt(fraction.length))
    : Number(whole) * scale;
  if (bytes > Number.MAX_SAFE_INTEGER) {
    throw new Failure(
      `${shown(text)} is too large to count exactly; expected less than 8192t, or - for no limit`,
    );
  }
  return bytes;
}

/** A number without a suffix means seconds. */
export function parseTimeMs(text: string): number {
  const [, number, suffix = ''] = TIME.exec(text) ?? [];
  if (!number) throw badNumber(text, 'a time', 'seconds, or a number with s, m, h or d');
  const ms = Math.round(
    Number(number) * SECONDS[suffix.toLowerCase() as keyof typeof SECONDS] * 1000,
  );
  if (!Number.isSafeInteger(ms)) throw new Failure(`${shown(text)} is too long a time`);
  return ms;
}

/** `what` reads like "a port". */
export function parseInteger(text: string, what: string, least: number, most: number): number {
  const number = /^\d+$/.test(text) ? Number(text) : NaN;
  if (number >= least && number <= most) return number;
  throw badNumber(text, what, `a whole number from ${least} to ${most}`);
}

export function parsePort(text: string): number {
  return parseInteger(text, 'a port', 1, 65_535);
}

/** Zones 0 and 255 mean no zone, so they can't be defined. */
export function parseRealZone(text: string): number {
  return parseInteger(text, 'a zone with speed limits', 1, MAX_ZONE);
}

export function parseSwitch(text: string): boolean {
  const word = text.toLowerCase();
  if (['1', 'on', 'yes', 'true'].includes(word)) return true;
  if (['0', 'off', 'no', 'false'].includes(word)) return false;
  throw new Failure(`${shown(text)} is not a switch; expected 1 or on, 0 or off`);
}

export function parseChoice<const Word extends string>(
  text: string,
  choices: readonly Word[],
): Word {
  const choice = choices.find((word) => word === text.toLowerCase());
  if (choice) return choice;
  throw new Failure(`unknown value ${shown(text)}; ${suggestion(text, choices)}`);
}

function badNumber(text: string, what: string, expected: string): Failure {
  return new Failure(`${shown(text)} is not ${what}${causeIn(text)}; expected ${expected}`);
}

function causeIn(text: string): string {
  if (/\d,\d/.test(text)) return ': a comma could mark decimals or thousands, so write 1.5 or 1500';
  if (/[,;]$/.test(text)) return `: values are separated by spaces, with no "${text.at(-1)}"`;
  if (/\d\s+\S/.test(text)) return ': it has a space inside';
  if (/[\u2010-\u2015\u2212]/.test(text)) return ': it has a typographic dash in place of -';
  if (/\d[kmgt]?(bits?|bps)$/i.test(text)) return ': Weir counts bytes, not bits';
  if (text.includes('#')) return ': a comment needs a space before its #';
  return '';
}
