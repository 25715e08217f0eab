import { Failure } from '../failure.js';
import type { Place, Problems } from '../text/problems.js';
import type { Parsed } from '../text/statement.js';
import { parseChoice } from '../text/values.js';
import type { ViaConfig } from './types.js';
import { parseIntervalMs, parseProxyUrl } from './values.js';

export const MAX_HOPS = 8;
const MAX_ALTERNATIVES = 32;

export const VIA_OPTIONS = {
  via: parseHops,
  via_strategy: (text: string) => parseChoice(text, ['round', 'fifo']),
  via_fail_timeout: parseIntervalMs,
};

// A comma or a bar may be part of a password, so it separates only where a new URL follows.
const BETWEEN_HOPS = /\s*,\s*(?=[a-z][a-z\d+]*:\/\/)/i;
const BETWEEN_ALTERNATIVES = /\s*\|\s*(?=[a-z][a-z\d+]*:\/\/)/i;

export function readVia(
  statement: Place & { options: Partial<Parsed<typeof VIA_OPTIONS>> },
  errors: Problems,
): ViaConfig | undefined {
  const { via, via_strategy: strategy, via_fail_timeout: failTimeoutMs } = statement.options;
  if (via)
    return { hops: via, strategy: strategy ?? 'round', failTimeoutMs: failTimeoutMs ?? 10_000 };
  if (strategy || failTimeoutMs)
    errors.add(statement, 'via_strategy= and via_fail_timeout= need via=');
  return undefined;
}

/**
 * This reads `A|B,C`, which means through A or B, and then through C. No message shows a password.
 */
function parseHops(text: string): ViaConfig['hops'] {
  const hops = text.split(BETWEEN_HOPS).map((hop) => hop.split(BETWEEN_ALTERNATIVES));
  if (hops.length > MAX_HOPS || hops.some((hop) => hop.length > MAX_ALTERNATIVES)) {
    throw new Failure(`via= takes up to ${MAX_HOPS} hops, of up to ${MAX_ALTERNATIVES} proxies`);
  }
  for (const url of hops.flat()) {
    // A URL parser would take the rest of a list for a part of the host, or for a path.
    if (/[,|;>]|\/\//.test(url.replace(/^[^/]*\/\/([^/]*@)?/, ''))) {
      throw new Failure(
        'each proxy in via= needs a whole URL; put "," between hops and "|" between alternatives',
      );
    }
    parseProxyUrl(url);
  }
  return hops;
}
