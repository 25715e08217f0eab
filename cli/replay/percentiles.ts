import { KIB } from '../../shared/bytes.js';
import { type PerWindow, perWindow, WINDOWS } from '../../shared/calendar.js';

export const PERCENTILES = { p50: 50, p75: 75, p90: 90, p95: 95, p99: 99, max: 100 } as const;
export type Percentiles = Record<keyof typeof PERCENTILES, number>;

const TOP_PERCENTS = [1, 5];
const SUFFIXES = 'bkmgt';

/** Each of these limits, alone, touches no more than the top `percent` of users. */
export interface SuggestedLimits extends PerWindow<number> {
  readonly percent: number;
  /** This many users would be touched by at least one of the three. */
  readonly users: number;
  readonly rule: string;
}

/** A limit touches a user if any of their windows reaches it, so each user counts by their peak. */
export class Peaks {
  private readonly sorted: PerWindow<Float64Array>;

  constructor(private readonly peaks: readonly PerWindow<number>[]) {
    this.sorted = perWindow((window) => Float64Array.from(peaks, (peak) => peak[window]).sort());
  }

  /** At least this percentage of users had no more than the result. */
  at(percent: number): PerWindow<number> {
    const place = Math.max(Math.ceil((this.peaks.length * percent) / 100) - 1, 0);
    return perWindow((window) => this.sorted[window][place] ?? 0);
  }

  percentiles(): PerWindow<Percentiles> {
    const named = Object.entries(PERCENTILES);
    return perWindow(
      (window) =>
        Object.fromEntries(
          named.map(([name, percent]) => [name, this.at(percent)[window]]),
        ) as Percentiles,
    );
  }

  suggestedLimits(): SuggestedLimits[] {
    if (this.peaks.length === 0) return [];
    return TOP_PERCENTS.map((percent) => {
      const sizes = perWindow((window) => roundSizeAbove(this.at(100 - percent)[window]));
      const limits = perWindow((window) => sizes[window].bytes);
      const touched = this.peaks.filter((peak) => WINDOWS.some((w) => peak[w] >= limits[w]));
      const rule = `* * CHECK 0 1h ${WINDOWS.map((window) => sizes[window].text).join(' ')}`;
      return { percent, ...limits, users: touched.length, rule };
    });
  }
}

/** The size is above `bytes`, since a limit that is reached refuses, and rounding adds 5% at most. */
function roundSizeAbove(bytes: number): { bytes: number; text: string } {
  const power = [...SUFFIXES].findLastIndex((_, i) => i === 0 || bytes >= 20 * KIB ** i);
  const units = Math.floor(bytes / KIB ** power) + 1;
  const isWhole = units % KIB === 0 && power + 1 < SUFFIXES.length;
  const text = isWhole ? `${units / KIB}${SUFFIXES[power + 1]}` : `${units}${SUFFIXES[power]}`;
  return { bytes: units * KIB ** power, text };
}
