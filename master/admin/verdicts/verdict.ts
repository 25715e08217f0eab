// Only this file decides whether a user's requests go through, so `weir why`, the dashboard,
// /api/user and /api/explain always agree.
import type { Rule } from '../../../rules/rule.js';
import { ACCOUNT, counterId, PREPAID, termAt } from '../../../shared/accounts/counters.js';
import type { Account } from '../../../shared/accounts/records.js';
import { formatBytes } from '../../../shared/bytes.js';
import { sum } from '../../../shared/collections.js';
import { counted, MAX_NAMED, someOf } from '../../../shared/text/words.js';
import { TOTAL } from '../../../shared/uid.js';
import { NO_ZONE } from '../../../shared/zone.js';
import { agentsAway, agentStatuses } from '../../monitoring/agents.js';
import { adminUrlOf } from '../../monitoring/replicas.js';
import type { WorkerState } from '../../monitoring/workers.js';
import type { Server } from '../../server.js';
import { allWorkers, grantsOn, type HeldGrant } from '../http/other-masters.js';
import type { AdminContext } from '../http/route.js';
import { accountObstacles } from '../counters/account-obstacles.js';
import { detailOf, type CounterDetail, type RuleLine } from '../counters/detail.js';
import { describeCounter, spentLimits, WITHOUT_MASTER } from '../counters/sentences.js';

/** Causes are sorted in this order. */
const EFFECTS = ['refuses', 'may-refuse', 'slows', 'none'] as const;

interface Cause {
  readonly kind:
    | 'rule'
    | 'account'
    | 'limit'
    | 'zone'
    | 'grants'
    | 'master'
    | 'agent-away'
    | 'agent-warning'
    | 'reload';
  /** `may-refuse` depends on what this server cannot see, such as the agent that a user reaches. */
  readonly effect: (typeof EFFECTS)[number];
  /** The text is whole sentences, written for the operator. */
  readonly text: string;
}

export interface Verdict {
  /** A rule makes it `denied`. An account, a spent limit or an undefined zone makes it `blocked`. */
  readonly state: 'ok' | 'slowed' | 'blocked' | 'denied';
  /** A verdict is uncertain when its state lets requests through, but a cause may refuse some. */
  readonly uncertain: boolean;
  /** The summary puts `state` and `uncertain` into a heading for people. */
  readonly summary: string;
  /** The most serious cause comes first. */
  readonly causes: readonly Cause[];
  /** The reasons repeat the texts of the causes. */
  readonly reasons: readonly string[];
  /** These DENY rules make the state `denied`. */
  readonly denials: readonly RuleLine[];
  /** Each unit has two counters here: the user's, and then the unit's total. */
  readonly counters: readonly CounterDetail[];
}

/** The rules give these units and this zone to one kind of request that the user makes. */
interface RequestKind {
  readonly units: readonly string[];
  readonly zone: number;
  /** The rules give these requests a weight of 0. */
  readonly isFree?: boolean;
}

const SUMMARIES = {
  ok: 'Not blocked',
  slowed: 'Slowed',
  blocked: 'Blocked',
  denied: 'Denied by a rule',
};
const LIMIT_EFFECTS = [
  ['refuse', 'refuses'],
  ['slow', 'slows'],
  ['shadow', 'none'],
] as const;

export async function verdictOf(
  context: AdminContext,
  uid: string,
  ruledKinds: readonly RequestKind[],
  denials: readonly Rule[],
): Promise<Verdict> {
  const { server, reloader } = context;
  const account = server.ledger.accounts.resolve(uid);
  const zone = account ? server.ledger.accounts.view(account).zone : NO_ZONE;
  const requestKinds =
    zone === NO_ZONE ? ruledKinds : ruledKinds.map((kind) => ({ ...kind, zone }));
  const keys = requestKinds
    .flatMap(({ units }) => units)
    .flatMap((unit) => [uid, TOTAL].map((whose) => ({ unit, uid: whose })));
  const isFree = requestKinds.every((kind) => kind.isFree);
  const [grants, workers, ofAccount] = await Promise.all([
    grantsOn(context, keys),
    allWorkers(context),
    accountCauses(context, uid, account, isFree),
  ]);
  const counters = keys.map((key, i) => detailOf(server, key, grants[i]!));
  const causes: Cause[] = [
    ...denials.map(({ line, text }): Cause => ({
      kind: 'rule',
      effect: 'refuses',
      text: `Line ${line} denies access: ${text}`,
    })),
    ...ofAccount,
    ...LIMIT_EFFECTS.flatMap(([ofLimit, effect]) =>
      spentLimits(counters, [ofLimit]).map((text): Cause => ({ kind: 'limit', effect, text })),
    ),
    ...undefinedZones(server, uid, requestKinds, counters),
    ...counters.flatMap((counter, i) => unreachableGrants(server, counter, grants[i]!)),
    ...masterCauses(server),
    ...agentCauses(server, workers),
  ];
  if (reloader.error !== undefined) {
    const text = 'The last reload failed, so the rules in force are not those in the file.';
    causes.push({ kind: 'reload', effect: 'none', text });
  }
  causes.sort((a, b) => EFFECTS.indexOf(a.effect) - EFFECTS.indexOf(b.effect));
  const has = (effect: Cause['effect']): boolean => causes.some((one) => one.effect === effect);
  const unrefused = has('slows') ? 'slowed' : 'ok';
  const state = denials.length > 0 ? 'denied' : has('refuses') ? 'blocked' : unrefused;
  const uncertain = !has('refuses') && has('may-refuse');
  return {
    state,
    uncertain,
    summary: uncertain ? 'May be blocked' : SUMMARIES[state],
    causes,
    reasons: causes.map(({ text }) => text),
    denials: denials.map((rule) => rule.toJSON()),
    counters,
  };
}

async function accountCauses(
  context: AdminContext,
  uid: string,
  account: Account | undefined,
  isFree: boolean,
): Promise<Cause[]> {
  const { server } = context;
  const { ledger, policy } = server;
  if (!account) {
    const text = `${uid} has no account, and the master has accounts_required. Requests get 403.`;
    return policy.accountsRequired ? [{ kind: 'account', effect: 'refuses', text }] : [];
  }
  const pool = account.pool ? ledger.accounts.byId(account.pool) : undefined;
  const charged = isFree ? [] : pool ? [account, pool] : [account];
  const keys = charged.flatMap(({ id, name, terms }) =>
    [ACCOUNT, PREPAID].map((unit) => ({
      unit,
      uid: counterId(id, termAt(terms, ledger.nowMs()).id),
      name,
    })),
  );
  const held = await grantsOn(context, keys);
  const grants = keys.flatMap((key, i) =>
    unreachableGrants(server, detailOf(server, key, held[i]!), held[i]!, `the account ${key.name}`),
  );
  const obstacles = accountObstacles(ledger, account, isFree);
  return [...obstacles.map((one): Cause => ({ kind: 'account', ...one })), ...grants];
}

/** A request is in the zone of a spent `exhausted=` limit, and otherwise in that of its rules. */
function undefinedZones(
  server: Server,
  uid: string,
  requestKinds: readonly RequestKind[],
  counters: readonly CounterDetail[],
): Cause[] {
  const inUse = new Map<number, string>();
  const later = new Map<number, string>();
  for (const { units, zone } of requestKinds) {
    let slowed = false;
    for (const counter of counters.filter(({ unit }) => units.includes(unit))) {
      const { limits } = server.ledger.rules.termsOf(counter.unit, counter.uid ?? TOTAL);
      limits.forEach((limit, i) => {
        if (limit.effect !== 'slow') return;
        const { spent } = counter.limits[i]!;
        const source = `the exhausted= zone of ${describeCounter(counter)}`;
        (spent && !slowed ? inUse : later).set(limit.zone, source);
        slowed ||= spent;
      });
    }
    if (zone === NO_ZONE) continue;
    (slowed ? later : inUse).set(zone, `the zone of ${uid} in ${units.join(' and ')}`);
  }
  return [...new Map([...later, ...inUse])].flatMap(([zone, source]): Cause[] => {
    const missing = whereZoneIsMissing(server, zone);
    if (!missing) return [];
    const now = inUse.has(zone);
    const outcome = now ? 'Requests get 500' : 'Once it applies, requests will get 500';
    const text = `Zone ${zone}, ${source}, is not defined on the master${missing.agents}. ${outcome}${missing.everywhere ? '' : ' at an agent that lacks it'}. Add "zone ${zone} …" to the master's config, and reload.`;
    const effect = !now ? 'none' : missing.everywhere ? 'refuses' : 'may-refuse';
    return [{ kind: 'zone', effect, text }];
  });
}

/** The result is undefined if every agent has the zone. Its `agents` is the end of a sentence. */
function whereZoneIsMissing(
  { policy, agents, roster }: Server,
  zone: number,
): { agents: string; everywhere: boolean } | undefined {
  if (policy.zones.some(({ number }) => number === zone)) return undefined;
  const linked = [...agents.sessions.values()];
  if (linked.length === 0)
    return { agents: ', and no agent is linked here to ask', everywhere: false };
  const lacking = linked.filter(({ status }) => status?.zones.includes(zone) === false);
  if (lacking.length === linked.length)
    return { agents: ' or on any linked agent', everywhere: true };
  const unknown = linked.filter(({ status }) => !status);
  const names = (some: typeof linked): string =>
    someOf(roster.agentsOf(some.map(({ name }) => name)));
  const parts = [
    lacking.length > 0 ? ` or on ${names(lacking)}` : '',
    unknown.length > 0 ? `, and the zones of ${names(unknown)} are not known` : '',
  ].join('');
  return parts ? { agents: parts, everywhere: false } : undefined;
}

/** Linked agents get no bytes while agents that are away hold all that is left of a limit. */
function unreachableGrants(
  server: Server,
  counter: CounterDetail,
  grants: readonly HeldGrant[],
  whose = describeCounter(counter),
): Cause[] {
  const { ledger, cluster } = server;
  if (cluster.role !== 'master') return [];
  const uid = counter.uid ?? TOTAL;
  const windows = ledger.windowsOf(counter.unit, uid);
  return counter.limits.flatMap(({ window, effect, spent, used, limit }): Cause[] => {
    if (effect !== 'refuse' || spent) return [];
    const away = grants.filter(
      ({ linked, quarter }) => !linked && quarter >= windows[window].start,
    );
    if (used + sum(away.map(({ bytes }) => bytes)) < limit) return [];
    const names = [...new Set(away.map(({ agent }) => agent))].sort();
    const text = `All that is left of the ${counter.unit === PREPAID ? 'total' : window} limit of ${whose} (${formatBytes(limit - used)}) is granted to ${someOf(names)}, which the master cannot reach. Other agents answer 429 until it is given back, for up to 15 minutes. A top-up helps at once.`;
    return [{ kind: 'grants', effect: 'may-refuse', text }];
  });
}

function masterCauses({ cluster, partitions }: Server): Cause[] {
  if (partitions?.mayGrant === false) {
    const text = `This master cannot renew its lease in the database, so it cannot grant. ${WITHOUT_MASTER}`;
    return [{ kind: 'master', effect: 'may-refuse', text }];
  }
  if (cluster.role === 'master' && cluster.mayGrant) return [];
  if (cluster.role === 'master' || !cluster.master) {
    const problem =
      cluster.role === 'master'
        ? 'This master does not hold the etcd lease, so it cannot grant.'
        : 'This server is a replica, and knows of no master.';
    return [{ kind: 'master', effect: 'may-refuse', text: `${problem} ${WITHOUT_MASTER}` }];
  }
  const { index, host, adminPort } = cluster.master;
  const text =
    'This server is a replica, and cannot see the agents. ' +
    `For their state, ask the master, server ${index} at ${adminUrlOf(host, adminPort)}.`;
  return [{ kind: 'master', effect: 'none', text }];
}

function agentCauses(server: Server, workers: readonly WorkerState[]): Cause[] {
  const causes: Cause[] = [];
  const away = agentsAway(server, workers);
  if (away.length > 0) {
    const names = away.map(({ name, last_contact }) =>
      last_contact ? `${name} (since ${last_contact})` : name,
    );
    const text = `${counted(away.length, 'agent')} ${away.length === 1 ? 'is' : 'are'} away: ${someOf(names)}. Bytes that move there are not in these counters yet. ${WITHOUT_MASTER}`;
    causes.push({ kind: 'agent-away', effect: 'may-refuse', text });
  }
  const warnings = agentStatuses(workers).flatMap(({ name, warnings }) =>
    warnings.map((warning) => `The agent ${name} warns: ${warning}`),
  );
  const unshown = warnings.splice(MAX_NAMED).length;
  if (unshown > 0) warnings.push(`The status has ${counted(unshown, 'more warning')}.`);
  return [
    ...causes,
    ...warnings.map((text): Cause => ({ kind: 'agent-warning', effect: 'none', text })),
  ];
}
