import * as v from 'valibot';
import { resolvePath } from '../../../rules/dst.js';
import type { Direction } from '../../../shared/zone.js';
import type { Gate } from '../../gate.js';
import { probe } from '../front-end.js';

// The fields of GOST's messages differ between its versions, so unknown ones are ignored.
export const Text = v.nullish(v.string(), '');
export const ServiceName = v.pipe(v.string(), v.nonEmpty('is empty'));
/** `client` is the id that the auther gave. */
export const BypassRequest = v.object({
  service: ServiceName,
  client: Text,
  addr: Text,
  host: Text,
  path: Text,
});
export type BypassRequest = v.InferOutput<typeof BypassRequest>;
export const LimiterRequest = v.object({ service: Text, scope: Text, client: Text });

interface Speeds {
  readonly in: number;
  readonly out: number;
}

const UNLIMITED: Speeds = { in: 0, out: 0 };
/** No plugin can close a connection, and zero means no limit. */
const SLOWEST: Speeds = { in: 1, out: 1 };

/**
 * The service's name is the DST of quotas, since GOST's observer names nothing else. The real
 * destination is checked only for DENY. No request is counted, as GOST asks twice about some.
 */
export async function isBlocked(
  gate: Gate,
  { service, client, addr, host, path }: BypassRequest,
  unwatched = false,
): Promise<boolean> {
  const places = [addr, host].filter(Boolean).map((name) => name + (path && resolvePath(path)));
  const [quota, ...access] = await Promise.all(
    [service, ...places].map((dst) => probe(gate, client, dst, unwatched && dst === service)),
  );
  return !quota!.ok || access.some((outcome) => !outcome.ok && outcome.reason === 'denied');
}

export async function speedsOf(
  gate: Gate,
  { service, scope, client }: v.InferOutput<typeof LimiterRequest>,
): Promise<Speeds> {
  // A listener asks before anyone has logged in, and its answer would bind every user.
  if (scope === 'service' || (scope !== 'client' && !client)) return UNLIMITED;
  const outcome = await probe(gate, client, service);
  if (!outcome.ok) return SLOWEST;
  const { zone } = outcome;
  if (!zone) return UNLIMITED;
  const speed = (direction: Direction): number => {
    const shared = scope === 'client' ? zone.userRate[direction] : null;
    return Math.ceil(shared ?? zone.rate[direction] ?? 0);
  };
  return { in: speed('up'), out: speed('down') };
}
