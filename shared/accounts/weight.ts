import { Failure } from '../failure.js';
import { shown } from '../text/words.js';

/** The weight of a rule, and that of an agent, are in thousandths. */
export const PLAIN_WEIGHT = 1000;
/** Their product is in millionths. With this weight, a byte costs a byte. */
export const WHOLE_WEIGHT = PLAIN_WEIGHT * PLAIN_WEIGHT;

const MAX_WEIGHT = 1000;

/** The result is in thousandths. */
export function parseWeight(text: string): number {
  if (/^(\d+|\d*\.\d{1,3})$/.test(text) && Number(text) <= MAX_WEIGHT) {
    return Math.round(Number(text) * PLAIN_WEIGHT);
  }
  throw new Failure(
    `${shown(text)} is not a weight; expected a number from 0 to ${MAX_WEIGHT} with up to three decimals, such as 0.5`,
  );
}
