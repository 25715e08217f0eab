import { randomUUID } from 'node:crypto';
import * as v from 'valibot';
import type { Refusal } from '../gate.js';

/** Squid cuts a log line at 8 KiB, and a line without its stamp would be free. */
const MAX_STAMP_LENGTH = 7000;

export const STAMP_HEADER = 'X-Weir-Stamp';

export const TOO_LONG_TO_STAMP: Refusal = {
  ok: false,
  reason: 'bad-request',
  status: 400,
  message: 'The user and destination are too long.',
};

/**
 * A stamp names an admitted request. The proxy gets it as one opaque word and writes that to its
 * log, so what is charged is what was admitted, however the proxy rewrites the request.
 */
export interface Stamp {
  readonly id: string;
  readonly uid: string;
  readonly dst: string;
}

/** A log line shows that a request was served, but not for whom. */
export class StampLost extends Error {}

const Fields = v.strictTuple([v.string(), v.string(), v.string()]);
/** Nearly every stamp is ASCII without escapes, and this reads one faster than `JSON.parse`. */
const PLAIN_FIELDS = /^\["([ !#-[\]-~]*)","([ !#-[\]-~]*)","([ !#-[\]-~]*)"\]$/;

/** The result is undefined when the stamp would be too long for a log line. */
export function newStamp(uid: string, dst: string): (Stamp & { word: string }) | undefined {
  const id = randomUUID();
  const word = Buffer.from(JSON.stringify([id, uid, dst])).toString('base64url');
  return word.length > MAX_STAMP_LENGTH ? undefined : { id, uid, dst, word };
}

export function readStamp(word: string): Stamp {
  const plain = plainFieldsOf(word);
  if (plain) return { id: plain[1]!, uid: plain[2]!, dst: plain[3]! };
  try {
    const [id, uid, dst] = v.parse(Fields, JSON.parse(Buffer.from(word, 'base64url').toString()));
    return { id, uid, dst };
  } catch {
    // The parser's message would quote a UID, which may be a secret.
    throw new Error('its stamp is damaged');
  }
}

/** `atob` is the quickest decoder, but it throws at the two letters that base64url adds. */
function plainFieldsOf(word: string): RegExpExecArray | null {
  try {
    return word.includes('-') || word.includes('_') ? null : PLAIN_FIELDS.exec(atob(word));
  } catch {
    return null;
  }
}
