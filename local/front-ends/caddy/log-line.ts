import * as v from 'valibot';
import type { LineFormat } from '../front-end.js';
import { readStamp, STAMP_HEADER, StampLost } from '../stamp.js';
import { type UsualLine, usualLine } from './usual-line.js';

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

type Fields = Pick<UsualLine, 'ts' | 'status' | 'down' | 'up' | 'stamp'>;

/** Caddy logs a request's headers as they arrived, so the stamp travels in the response's. */
export const caddyLine: LineFormat = (line) => {
  const fields = usualLine(line) ?? fieldsOfJson(line);
  return fields && caddyEntry(fields);
};

export function caddyEntry({ ts, status, down, up, stamp }: Fields): ReturnType<LineFormat> {
  // A metered site gives a dash for a request that was not admitted, and none of those succeeds.
  if (stamp === '-' && status >= 200 && status < 300) throw new StampLost(STAMP_LOST);
  if (!stamp || stamp === '-') return 'free';
  const { id, uid, dst } = readStamp(stamp);
  return { id, uid, dst, down, up, endedMs: Math.round(ts * 1000) };
}

function fieldsOfJson(line: string): Fields | undefined {
  const parsed = v.safeParse(Line, line.startsWith('{') && tryParseJson(line));
  if (!parsed.success) return undefined;
  const { ts, status, size: down, bytes_read: up, resp_headers: headers } = parsed.output;
  return { ts, status, down, up, stamp: headers[STAMP_HEADER]?.[0] };
}

export function tryParseJson(text: string): unknown {
  try {
    return JSON.parse(text);
  } catch {
    return undefined;
  }
}
