export type Direction = 'down' | 'up';

/** The `count` setting says which directions are charged. Both are always stored. */
export const COUNTS = ['both', 'download', 'upload'] as const;
export type Count = (typeof COUNTS)[number];

/** A rate is in bytes a second each way. Null means no limit. */
export type Rate = Readonly<Record<Direction, number | null>>;

/** A zone's shared limits hold on each agent apart, or for all agents together. */
export const ZONE_SCOPES = ['agent', 'fleet'] as const;
export type ZoneScope = (typeof ZONE_SCOPES)[number];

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
  /** These two are absent unless set, so that a zone has the same digest as in release 0.2.0. */
  readonly addresses?: number;
  readonly scope?: 'fleet';
}

export const NO_ZONE = 0;
export const MAX_ZONE = 254;

export function chargedBytes(count: Count, down: number, up: number): number {
  if (count === 'both') return down + up;
  return count === 'download' ? down : up;
}
