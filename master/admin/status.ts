import { isoTime } from '../../shared/calendar.js';
import { messageOf } from '../../shared/failure.js';
import { HttpError, sendJson } from '../../shared/net/http.js';
import { ignoredSettings } from '../agents/ignored-settings.js';
import type { Role } from '../agents/leadership.js';
import { replicaStatuses, type ReplicaStatus } from '../cluster/overview.js';
import { choice, optional, readFields } from './fields.js';
import { pageOf, type Page } from './paging.js';
import { getRoute, type AdminContext, type Route } from './route.js';

export interface AgentStatus {
  readonly name: string;
  /** False for one that has gone silent, whose grants stay set aside for a while. */
  readonly linked: boolean;
  readonly grants: number;
  /** The agent's release is too old to apply these settings. */
  readonly ignores?: readonly string[];
}

export interface Status {
  readonly role: Role;
  readonly ready: boolean;
  readonly index: number;
  readonly timezone: string;
  readonly count: string;
  readonly rules: { file: string; digest: string; count: number; loaded_at: string };
  readonly last_reload_error: string | null;
  readonly storage_error: string | null;
  readonly agents: readonly AgentStatus[];
  /** The other servers in the replica list. */
  readonly replicas: readonly ReplicaStatus[];
  readonly election: 'index' | 'etcd';
  /** Why etcd is out of reach, while it is. */
  readonly election_error: string | null;
}

function statusOf({ config, server, store, reloader }: AdminContext): Status {
  const { policy, cluster, holders, agents } = server;
  return {
    role: cluster.role,
    ready: cluster.ready,
    index: config.selfIndex,
    timezone: policy.timezone,
    count: policy.count,
    rules: {
      file: reloader.rulesFile,
      digest: policy.rulesDigest,
      count: policy.rules.size,
      loaded_at: isoTime(reloader.loadedAtMs),
    },
    last_reload_error: reloader.error ?? null,
    storage_error: store.trouble ?? null,
    agents: Array.from(holders.byName.values(), ({ name, holdingCount }) => ({
      name,
      linked: agents.sessions.has(name),
      grants: holdingCount,
      ignores: ignoredSettings(agents.sessions.get(name), policy),
    })).sort((a, b) => a.name.localeCompare(b.name)),
    replicas: replicaStatuses(server),
    election: config.election.kind,
    election_error: cluster.lease?.trouble ?? null,
  };
}

export const statusRoute: Route = {
  method: 'GET',
  path: '/api/status',
  handle: (_call, context) => statusOf(context),
};

const HEALTH_FIELDS = { role: optional(choice(['master', 'replica'])) };

export const healthRoute: Route = {
  method: 'GET',
  path: '/healthz',
  fields: HEALTH_FIELDS,
  handle({ query, response }, { server }) {
    const { role, ready } = server.cluster;
    // Unlike the API, this lets other parameters pass, as health checkers add their own.
    const wanted = readFields(HEALTH_FIELDS, [['role', query.get('role')]]).role ?? role;
    sendJson(response, ready && role === wanted ? 200 : 503, {
      status: ready ? 'ok' : 'catching up',
      role,
    });
  },
};

export const reloadRoute: Route = {
  method: 'POST',
  path: '/api/reload',
  async handle(_call, { reloader, reopenLogs }) {
    reopenLogs();
    const { rulesDigest, rules } = await reloader.reload().catch((error: unknown) => {
      throw new HttpError(422, messageOf(error));
    });
    return { digest: rulesDigest, rules: rules.size };
  },
};

// Both lists have a small limit of their own, so each is one page.
export const [agentsRoute, replicasRoute] = (['agents', 'replicas'] as const).map((list) =>
  getRoute(`/api/${list}`, {}, (_, context): Page<Status[typeof list][number]> =>
    pageOf([...statusOf(context)[list]], undefined),
  ),
) as [Route, Route];
