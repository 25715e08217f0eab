import * as v from 'valibot';
import { Failure } from '../../../shared/failure.js';
import type { RowPage } from '../../queries/paging.js';
import { optional, parsed, type Field } from './fields.js';

export interface Page<Item> {
  /** It may be short, or empty, before the last page. */
  readonly items: Item[];
  /** The `cursor` of the next page, or null after the last. */
  readonly next: string | null;
}

/** A cursor is the key of the next page's first row, so no state is kept between pages. */
export function cursor<const Entries extends v.ObjectEntries>(
  entries: Entries,
): Field<v.InferOutput<v.ObjectSchema<Entries, undefined>> | undefined> {
  const key = v.object(entries);
  return optional(
    parsed((text) => {
      try {
        return v.parse(key, JSON.parse(Buffer.from(text, 'base64url').toString()));
      } catch {
        throw new Failure('expected the "next" of an earlier page');
      }
    }),
  );
}

export const COUNTER_KEY = { uid: v.string(), unit: v.string() };
export const WHOLE_NUMBER = v.pipe(v.number(), v.safeInteger());

export function pageOf<Item>(items: Item[], next: RowPage<unknown, object>['next']): Page<Item> {
  return { items, next: next ? Buffer.from(JSON.stringify(next)).toString('base64url') : null };
}
