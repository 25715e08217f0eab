import { getOrAdd } from '../../shared/collections.js';
import type { Coverage } from './coverage.js';
import type { ByteRange } from './units.js';
import { WireQuarter } from './wire.js';

export interface ComparedQuarter {
  readonly quarter: number;
  /** In a quarter that was captured in part, the ledger may rightly have any amount more. */
  readonly isWhole: boolean;
  readonly down: number;
  readonly up: number;
  readonly ledger: ByteRange;
  /** After all allowances, the wire has this much more than the ledger. */
  readonly unmetered: number;
  /** After all allowances, the ledger has this much more than the wire. */
  readonly overbilled: number;
  /** A front end that counts a connection at its end could have caused the difference. */
  readonly isAtEdge: boolean;
}

/** Each is positive where bytes are left over, and negative where there is room for more. */
type Balances = Map<number, number>;

const NO_WIRE = new WireQuarter();
const NO_BYTES: ByteRange = { least: 0, most: 0 };

/** The wire has one map for each of a user's addresses. Differences up to `tolerance` are let pass. */
export function compare(
  addresses: readonly ReadonlyMap<number, WireQuarter>[],
  ledger: ReadonlyMap<number, ByteRange>,
  coverage: Coverage,
  tolerance: number,
): ComparedQuarter[] {
  const wire = merged(addresses);
  const wireIn = (quarter: number): WireQuarter => wire.get(quarter) ?? NO_WIRE;
  const quarters = [...new Set([...wire.keys(), ...ledger.keys()])].sort((a, b) => a - b);
  const unmetered: Balances = new Map();
  const overbilled: Balances = new Map();
  for (const quarter of quarters) {
    const { down, up, overhead, unseen, unfinished } = wireIn(quarter);
    const { least, most } = ledger.get(quarter) ?? NO_BYTES;
    const isWhole = coverage.isWhole(quarter);
    const due = Math.max(0, down + up - overhead - (isWhole ? 0 : unfinished));
    unmetered.set(quarter, due - most);
    overbilled.set(quarter, isWhole ? least - down - up - unseen : -Infinity);
  }
  // These many bytes may be counted on the other side of a quarter's end than where they moved.
  const earlier = (quarter: number): number => wireIn(quarter).late + wireIn(quarter + 1).early;
  const later = (quarter: number): number => earlier(quarter) + wireIn(quarter).carried;
  settle(unmetered, later, earlier);
  settle(overbilled, earlier, later);

  const beyond = (bytes: number): number => (bytes > tolerance ? Math.ceil(bytes) : 0);
  return quarters
    .filter((quarter) => coverage.isTouched(quarter))
    .map((quarter) => {
      const { down, up, unfinished, hasOlderFlow } = wireIn(quarter);
      const [missing, extra] = [beyond(unmetered.get(quarter)!), beyond(overbilled.get(quarter)!)];
      return {
        quarter,
        isWhole: coverage.isWhole(quarter),
        down,
        up,
        ledger: ledger.get(quarter) ?? NO_BYTES,
        unmetered: missing,
        overbilled: extra,
        isAtEdge: (missing > 0 && missing <= unfinished) || (extra > 0 && hasOlderFlow),
      };
    })
    .filter((one) => one.down + one.up > 0 || (one.isWhole && one.ledger.most > 0));
}

/** This moves what is left over into quarters with room. The two functions limit each boundary. */
function settle(
  balances: Balances,
  forward: (quarter: number) => number,
  backward: (quarter: number) => number,
): void {
  for (const step of [-1, 1]) {
    const left = new Map<number, number>();
    const limitOf = step > 0 ? forward : backward;
    for (const from of balances.keys()) {
      const crossed: number[] = [];
      let movable = balances.get(from)!;
      for (let to = from + step; movable > 0; to += step) {
        const boundary = step > 0 ? to - 1 : to;
        crossed.push(boundary);
        movable = Math.min(
          movable,
          getOrAdd(left, boundary, () => limitOf(boundary)),
        );
        const moved = Math.min(movable, -(balances.get(to) ?? 0));
        if (moved <= 0) continue;
        balances.set(from, balances.get(from)! - moved);
        balances.set(to, balances.get(to)! + moved);
        for (const one of crossed) left.set(one, left.get(one)! - moved);
        movable -= moved;
      }
    }
  }
}

function merged(
  addresses: readonly ReadonlyMap<number, WireQuarter>[],
): ReadonlyMap<number, WireQuarter> {
  if (addresses.length === 1) return addresses[0]!;
  const all = new Map<number, WireQuarter>();
  for (const quarters of addresses)
    for (const [quarter, one] of quarters) getOrAdd(all, quarter, () => new WireQuarter()).add(one);
  return all;
}
