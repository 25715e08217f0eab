import * as v from 'valibot';
import { Failure } from '../../../shared/failure.js';
import { parsed, type Field, type Values } from './fields.js';

export interface Page<Item> {
  /** A page may be short or empty although more pages follow. */
  readonly items: Item[];
  /** This is the `cursor` of the next page, and is null on the last page. */
  readonly next: string | null;
}

/** A cursor is the key of the next page's first row, so no state is kept between pages. */
export function cursor<const Entries extends v.ObjectEntries>(
  entries: Entries,
): v.OptionalSchema<Field<Values<Entries>>, undefined> {
  const key = v.object(entries);
  const decode = (text: string): Values<Entries> => {
    try {
      return v.parse(key, JSON.parse(Buffer.from(text, 'base64url').toString()));
    } catch {
      throw new Failure('expected the "next" of an earlier page');
    }
  };
  return v.optional(parsed(decode));
}

export const COUNTER_KEY = { uid: v.string(), unit: v.string() };
export const WHOLE_NUMBER = v.pipe(v.number(), v.safeInteger());

export function pageOf<Item>(items: Item[], next?: object): Page<Item> {
  return { items, next: next ? Buffer.from(JSON.stringify(next)).toString('base64url') : null };
}
