// The ledger has a request's bytes in each unit whose pattern it matched, and no sum for a user. The
// rules may have changed since, so the sum is worked out from the patterns alone.
import { ANY, splitDst, splitPattern } from '../../rules/dst.js';
import { sum } from '../../shared/collections.js';
import type { WildcardScope } from '../../shared/wildcard-scope.js';

/** The two are equal unless a user's patterns cross, as `cdn*` and `*.example` do. */
export interface ByteRange {
  readonly least: number;
  readonly most: number;
}

/** This is how many bytes moved, given those that one user has in each unit. */
export function movedBytes(units: ReadonlyMap<string, number>, scope: WildcardScope): ByteRange {
  const sites = [...units].filter(([unit]) => unit !== ANY);
  sites.sort(
    ([one, a], [other, b]) => b - a || Number(covers(other, one)) - Number(covers(one, other)),
  );
  const outer: typeof sites = [];
  const apart: typeof sites = [];
  for (const site of sites) {
    if (!outer.some(([unit]) => covers(unit, site[0]))) outer.push(site);
    if (!apart.some(([unit]) => mayCross(unit, site[0], scope))) apart.push(site);
  }
  // The unit `*` has only the requests that matched no other.
  const total = (some: typeof sites): number => sum(some.map(([, b]) => b)) + (units.get(ANY) ?? 0);
  return { least: total(apart), most: total(outer) };
}

function covers(wide: string, narrow: string): boolean {
  const [wideHost, widePath] = splitDst(wide);
  const [host, path] = splitDst(narrow);
  return textCovers(wideHost, host) && (widePath === '' || textCovers(widePath, path));
}

function textCovers(wide: string, narrow: string): boolean {
  if (wide === ANY) return true;
  const { stem, openStart, openEnd } = splitPattern(wide);
  if (openStart && openEnd) return narrow.includes(stem);
  if (openStart) return narrow.endsWith(stem);
  return openEnd ? narrow.startsWith(stem) : narrow === stem;
}

function mayCross(one: string, other: string, scope: WildcardScope): boolean {
  if (scope !== 'host' && (mayMatchPath(one) || mayMatchPath(other))) return true;
  const [host, path] = splitDst(one);
  const [otherHost, otherPath] = splitDst(other);
  return textCrosses(host, otherHost) && (!path || !otherPath || textCrosses(path, otherPath));
}

/** `*.iso` and `*video*` can match in the path of any host. A domain seldom ends a path. */
function mayMatchPath(unit: string): boolean {
  return unit.startsWith('*') && !/^\*\.?[^./*]+(\.[^./*]+)+$/.test(unit);
}

function textCrosses(one: string, other: string): boolean {
  if (textCovers(one, other) || textCovers(other, one)) return true;
  const opens = (a: string, b: string): boolean => a.startsWith('*') && b.endsWith('*');
  return opens(one, other) || opens(other, one);
}
