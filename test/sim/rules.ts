import type { Policy } from '../../master/policy/policy.js';
import { sum } from '../../shared/collections.js';
import type { Zone } from '../../shared/zone.js';
import { policyFrom } from '../support/policy.js';
import type { Profile } from './profile.js';
import type { Random } from './world/random.js';

export const USERS = ['ann', 'bob', 'cy'];
/** The first is in two units. */
export const SITES = ['a.example', 'b.example'];
/** Its limit is never reached. */
export const ROOMY_SITE = 'roomy.test';

/** Its zone has `scope=fleet`. Only runs with workers have it. */
export const ZONED_SITE = 'zoned.test';

const NO_RATE = { down: null, up: null };
const SLOW_ZONE: Zone = {
  number: 1,
  rate: { down: 1024, up: 1024 },
  rateAfterBytes: 0,
  userRate: NO_RATE,
  totalRate: NO_RATE,
  requestsPerSecond: null,
  totalRequestsPerSecond: null,
  burst: 0,
  nodelay: false,
  connections: null,
  totalConnections: null,
};

/** The limit on connections follows the text of the rules, so that most reloads change it. */
function fleetZone(rules: string): Zone {
  const connections = 3 + (sum([...Buffer.from(rules)]) % 3);
  const shared = { userRate: SLOW_ZONE.rate, requestsPerSecond: 1000, burst: 100, nodelay: true };
  return { ...SLOW_ZONE, ...shared, number: 2, scope: 'fleet', connections, addresses: 3 };
}

/** What the files of a server say. */
export interface Config extends Pick<Profile, 'timezone' | 'count'> {
  readonly rules: string;
}

/** Picks the shape of the rules. Each call of the result gives that shape with other limits. */
export function pickRules(random: Random, profile: Profile): () => string {
  const { quotaBytes } = profile;
  const limits = (scale: number): (() => string) => {
    const always = random.pick([0, 1, 2]);
    const limited = [0, 1, 2].map((window) => window === always || random.chance(0.25));
    const size = (): number => Math.ceil(quotaBytes * scale * random.between(0.5, 1.5));
    return () => limited.map((on) => (on ? size() : '-')).join(' ');
  };
  const rule = (dst: string, scale: number, options: string): (() => string) => {
    const [user, total] = [limits(scale), limits(2 * scale)];
    const idle = random.pick([1, 900]);
    return random.pick([
      () => `* ${dst} CHECK 0 ${idle} ${user()} ${options}`,
      () => `* ${dst} HOSTING 0 ${total()} ${options}`,
      () => `* ${dst} MIXED 0 ${idle} ${user()} ${total()} ${options}`,
    ]);
  };
  const lines = [
    () => '* * ALLOW 0',
    () => `* ${ROOMY_SITE} CHECK 0 900 1t - -`,
    rule('*.example', 1, random.pick(['', '', 'reset_day=11'])),
  ];
  if (random.chance(0.5)) lines.push(rule('a.example', 0.6, ''));
  if (random.chance(0.25)) lines.push(rule('b.example', 0.3, `exhausted=${SLOW_ZONE.number}`));
  if (profile.workers) lines.push(() => `* ${ZONED_SITE} ALLOW 2`);
  const { weights } = profile;
  return () => {
    const rules = lines.map((line) => line());
    return (weights ? withWeights(rules, weights.sites) : rules).join('\n');
  };
}

/** Both weighted rules match the second site, where the first in the file must win. */
function withWeights(rules: readonly string[], [first, second]: readonly number[]): string[] {
  const isOwn = (rule: string): boolean => rule.startsWith(`* ${SITES[1]} `);
  const own = rules.find(isOwn) ?? `* ${SITES[1]} CHECK 0 900 1t - -`;
  const others = rules
    .filter((rule) => !isOwn(rule))
    .map((rule) => (rule.startsWith('* *.example ') ? `${rule} weight=${first! / 1000}` : rule));
  return [`${own} weight=${second! / 1000}`, ...others];
}

export function withResetDay(rules: string, day: number): string {
  return rules
    .replace(/ reset_day=\d+/g, '')
    .replace(/^\* \S+example .*$/gm, `$& reset_day=${day}`);
}

export function policyOf({ rules, timezone, count }: Config): Policy {
  return policyFrom(rules, {
    timezone,
    count,
    zones: rules.includes(ZONED_SITE) ? [SLOW_ZONE, fleetZone(rules)] : [SLOW_ZONE],
  });
}
