import * as v from 'valibot';
import type { LineFormat } from '../front-end.js';
import { readStamp, StampLost } from '../stamp.js';
import { STAMP_HEADER } from './admission.js';

const STAMP_LOST =
  'Caddy served the request and lost its stamp; print the config again with `weir config caddy`';

const Bytes = v.pipe(v.number(), v.safeInteger(), v.minValue(0));

const Line = v.object({
  ts: v.number(),
  status: v.optional(v.number(), 0),
  size: Bytes,
  /** Caddy logs this from 2.7 on. `Content-Length` is no substitute, as a client can lie in it. */
  bytes_read: v.optional(Bytes, 0),
  resp_headers: v.object({ [STAMP_HEADER]: v.optional(v.array(v.string())) }),
});

/** Caddy logs a request's headers as they arrived, so the stamp travels in the response's. */
export const caddyLine: LineFormat = (line) => {
  const parsed = v.safeParse(Line, line.startsWith('{') && parseJson(line));
  if (!parsed.success) return undefined;
  const { ts, status, size, bytes_read: up, resp_headers: headers } = parsed.output;
  const word = headers[STAMP_HEADER]?.[0];
  // A metered site gives a dash for a request that was not admitted, and none of those succeeds.
  if (word === '-' && status >= 200 && status < 300) throw new StampLost(STAMP_LOST);
  if (!word || word === '-') return 'free';
  const { id, uid, dst } = readStamp(word);
  return { id, uid, dst, down: size, up, endedMs: Math.round(ts * 1000) };
};

function parseJson(text: string): unknown {
  try {
    return JSON.parse(text);
  } catch {
    return undefined;
  }
}
