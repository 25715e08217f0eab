import { KIB, MIB } from '../../shared/bytes.js';
import type { Count } from '../../shared/zone.js';
import type { Random } from './world/random.js';
import type { World } from './world/world.js';

const FIRST_FAULTS = [
  'congestion',
  'disconnect',
  'split',
  'agent kill',
  'agent stop',
  'agent freeze',
  'agent disk failure',
  'server kill',
  'server stop',
  'server freeze',
  'server disk failure',
  'server disk loss',
  'server clock jump',
  'etcd trouble',
] as const;
const SECOND_FAULTS = [
  'new count',
  'new timezone',
  'agent clock jump',
  'agent restart with a wrong clock',
  'copied state',
] as const;
const DATABASE_FAULTS = ['database away', 'slow database', 'lost commit answers'] as const;
export const FAULTS = [...FIRST_FAULTS, ...SECOND_FAULTS, ...DATABASE_FAULTS];
export type Fault = (typeof FAULTS)[number];

/** One at a time, these cost no byte and fail no request. */
const SURVIVABLE: readonly Fault[] = [
  'disconnect',
  'agent stop',
  'server kill',
  'server stop',
  'server freeze',
  'server disk failure',
  'server disk loss',
  'lost commit answers',
];

/** Lower seeds have neither accounts nor many masters, so tests can rely on their runs. */
export const FIRST_MIXED_SEED = 301;

const FIRST_CHANGES = ['reload', 'top-up', 'reset', 'crowd'] as const;
/** A renewal is a reset, and then a `reset_day` of that day. */
const SECOND_CHANGES = ['new reset day', 'renewal', 'undo'] as const;
export const CHANGES = [...FIRST_CHANGES, ...SECOND_CHANGES];
export type Change = (typeof CHANGES)[number];

/** Ends of a quarter, a day and a month in the time zone beside them. */
const TURNS = [
  ['UTC', '2027-03-10T10:15:00Z'],
  ['UTC', '2027-03-11T00:00:00Z'],
  ['UTC', '2028-01-01T00:00:00Z'],
  ['Asia/Kathmandu', '2027-02-28T18:15:00Z'],
  ['Europe/Berlin', '2026-10-25T23:00:00Z'],
] as const;

export const TIMEZONES = ['UTC', 'Asia/Kathmandu', 'Europe/Berlin', 'America/New_York'];

/** All that a seed decides before its run begins. */
export interface Profile {
  /** With `shared`, all servers are masters on one database. */
  readonly election: 'alone' | 'index' | 'etcd' | 'shared';
  readonly servers: number;
  readonly agents: number;
  /** With this, `agents` counts workers, so many to a name, and a zone has `scope=fleet`. */
  readonly workers?: number;
  /** Agents have one address, which follows the lowest healthy server that they can reach. */
  readonly floating: boolean;
  readonly faults: readonly Fault[];
  /** No faults, or survivable ones that each heal before the next: no byte over, and no request failed. */
  readonly strict: boolean;
  readonly changes: readonly Change[];
  readonly durationMs: number;
  /** Between two such durations, one fault lasts about as long as grants are set aside. */
  readonly longOutage: boolean;
  /** Before the faults begin, this disk takes no write for up to some minutes. */
  readonly longStall?: 'master' | 'replica' | 'agent';
  readonly latencyMs: number;
  /** About the size of the limits. */
  readonly quotaBytes: number;
  readonly allowanceBytes: number;
  readonly masterTimeoutMs: number;
  readonly backlogBytes: number;
  readonly count: Count;
  readonly chargesAfterwards: boolean;
  readonly timezone: string;
  readonly epochMs: number;
  /** Only a run with accounts has weights. They are in thousandths, for each site and each agent. */
  readonly weights?: { readonly sites: readonly number[]; readonly agents: readonly number[] };
}

/** The faults that can make a long outage. */
export function outagesOf(faults: readonly Fault[]): Fault[] {
  return faults.filter((fault) => fault === 'split' || /kill|freeze/.test(fault));
}

export function pickProfile(random: Random): Profile {
  const election = random.pick(['alone', 'alone', 'index', 'index', 'etcd', 'etcd'] as const);
  const share = random.pick([0, 0.15, 0.3, 0.3, 0.6, 0.6, 1]);
  const strict = share === 0 || random.chance(0.3);
  const possible = FIRST_FAULTS.filter(
    (fault) =>
      (fault !== 'etcd trouble' || election === 'etcd') &&
      (fault !== 'server disk loss' || election !== 'alone') &&
      (!strict || SURVIVABLE.includes(fault)),
  );
  const faults = possible.filter(() => random.chance(share));
  const durationMs = Math.round(faults.length > 0 ? random.between(8000, 20_000) : 6000);
  const quotaBytes = random.pick([50, 100 * KIB, 2 * MIB, 10 * MIB, 200 * MIB]);
  const [timezone, turn] = random.pick(TURNS);
  const untilTurnMs = random.chance(0.6) ? random.between(1000, durationMs) : 600_000;
  return {
    election,
    servers: election === 'alone' ? 1 : random.pick([2, 3]),
    agents: random.pick([2, 3, 3, 4]),
    floating: election === 'index' && random.chance(0.25),
    faults,
    strict: strict || faults.length === 0,
    changes: FIRST_CHANGES.filter((change) => random.chance(change === 'crowd' ? 0.02 : 0.3)),
    durationMs,
    longOutage:
      !strict && outagesOf(faults).length > 0 && random.chance(election === 'alone' ? 0.04 : 0.004),
    latencyMs: random.pick([0.2, 2, 15]),
    quotaBytes,
    allowanceBytes: random.chance(0.6) ? 0 : Math.ceil(quotaBytes / 20),
    masterTimeoutMs: strict || faults.length === 0 ? 5000 : random.pick([1000, 3000, 5000]),
    backlogBytes: random.pick([300, 4 * KIB, 64 * MIB]),
    count: random.pick(['both', 'both', 'download', 'upload'] as const),
    chargesAfterwards: random.chance(0.3),
    timezone,
    epochMs: Date.parse(turn) - Math.round(untilTurnMs),
  };
}

/** Adds changes of settings, wrong clocks, copied state and long stalls to some profiles. */
function widen(profile: Profile, random: Random): Profile {
  const { election, faults, changes } = profile;
  if (random.chance(0.3)) return profile;
  const disks = ['master', 'agent', election === 'alone' ? 'master' : 'replica'] as const;
  const longStall = random.chance(0.04) ? random.pick(disks) : undefined;
  const strict = profile.strict && longStall !== 'agent';
  // A lone server is back from a restart with new settings before any request fails.
  const survivable = (fault: Fault): boolean => election === 'alone' && fault.startsWith('new');
  const more = SECOND_FAULTS.filter(
    (fault) => random.chance(0.3) && (!strict || survivable(fault)),
  );
  return {
    ...profile,
    strict,
    longStall,
    // Each counts twice, or it would be rare among many other faults.
    faults: [...faults, ...more, ...more],
    changes: [...changes, ...SECOND_CHANGES.filter(() => random.chance(0.35))],
    chargesAfterwards: profile.chargesAfterwards || longStall !== undefined || random.chance(0.15),
  };
}

function withAccounts(profile: Profile, random: Random): Profile {
  const sites = [random.pick([1000, 1000, 333, 2000]), random.pick([1000, 0, 1500, 2718])];
  const agents = Array.from({ length: profile.agents }, () => random.pick([1000, 1000, 500, 1250]));
  return { ...profile, weights: { sites, agents } };
}

function withManyMasters(profile: Profile, random: Random): Profile {
  const { strict, faults, longStall } = profile;
  const possible = (fault: Fault): boolean =>
    fault !== 'etcd trouble' &&
    fault !== 'server disk loss' &&
    (!strict || SURVIVABLE.includes(fault));
  const moving = ['server kill', 'server stop', 'server freeze'] as const;
  const more = [random.pick(moving), ...DATABASE_FAULTS.filter(() => random.chance(0.5))];
  return {
    ...profile,
    election: 'shared',
    servers: random.pick([2, 3, 3, 4]),
    floating: false,
    faults: [...faults, ...more, ...more].filter(possible),
    longStall: longStall === 'replica' ? 'master' : longStall,
  };
}

/** Of five mixed seeds, two have accounts, one has many masters, and one has both. */
export function profileOf({ seed, random, secondRandom, thirdRandom }: World): Profile {
  let profile = widen(pickProfile(random), secondRandom);
  const kind = seed < FIRST_MIXED_SEED ? 0 : seed % 5;
  if (kind >= 1 && kind <= 3) profile = withAccounts(profile, thirdRandom);
  return kind >= 3 ? withManyMasters(profile, thirdRandom) : profile;
}
