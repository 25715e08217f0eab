export type Direction = 'down' | 'up';

/** The `count` setting says which directions are charged. Both are always stored. */
export const COUNTS = ['both', 'download', 'upload'] as const;
export type Count = (typeof COUNTS)[number];

/** A rate is in bytes a second each way. Null means no limit. */
export type Rate = Readonly<Record<Direction, number | null>>;

/** A zone is a class of speed limits. It travels to agents in JSON, so null means no limit. */
export interface Zone {
  /** Zones are numbered from 1 to 254. */
  readonly number: number;
  readonly rate: Rate;
  readonly rateAfterBytes: number;
  readonly userRate: Rate;
  readonly totalRate: Rate;
  readonly requestsPerSecond: number | null;
  readonly totalRequestsPerSecond: number | null;
  readonly burst: number;
  readonly nodelay: boolean;
  readonly connections: number | null;
  readonly totalConnections: number | null;
}

export const NO_ZONE = 0;

export function chargedBytes(count: Count, down: number, up: number): number {
  if (count === 'both') return down + up;
  return count === 'download' ? down : up;
}
