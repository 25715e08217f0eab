import * as v from 'valibot';
import { isoTime } from '../../../shared/calendar.js';
import { messageOf } from '../../../shared/failure.js';
import { HttpError, sendJson } from '../../../shared/net/http.js';
import { parseInteger } from '../../../shared/text/values.js';
import type { Role } from '../../agents/leadership.js';
import {
  agentStatuses,
  stoppedAgents,
  completeThrough,
  type AgentStatus,
} from '../../monitoring/agents.js';
import { replicaStatuses, type ReplicaStatus } from '../../monitoring/replicas.js';
import { TRAFFIC_SECONDS, type Traffic } from '../../monitoring/traffic.js';
import { choice, parsed, readFields } from '../http/fields.js';
import { pageOf } from '../http/paging.js';
import { getRoute, type AdminContext, type Route } from '../http/route.js';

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
  readonly stopped_agents?: ReturnType<typeof stoppedAgents>;
  /** Every agent has reported all that it counted before this time, which is null if unknown. */
  readonly complete_through: string | null;
  /** This server itself is not in the list. */
  readonly replicas: readonly ReplicaStatus[];
  readonly election: 'index' | 'etcd';
  /** The error is null unless etcd is out of reach. */
  readonly election_error: string | null;
}

function statusOf({ config, server, store, reloader }: AdminContext): Status {
  const { policy, cluster } = server;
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
    agents: agentStatuses(server),
    stopped_agents: stoppedAgents(server),
    complete_through: completeThrough(server),
    replicas: replicaStatuses(server),
    election: config.election.kind,
    election_error: cluster.lease?.trouble ?? null,
  };
}

const statusRoute: Route = {
  method: 'GET',
  path: '/api/status',
  handle: (_call, context) => statusOf(context),
};

const HEALTH_FIELDS = { role: v.optional(choice(['master', 'replica'])) };

const healthRoute: Route = {
  method: 'GET',
  path: '/healthz',
  fields: HEALTH_FIELDS,
  handle({ query, response }, { server }) {
    const { role, ready } = server.cluster;
    // Health checkers add parameters of their own, so this route ignores unknown ones.
    const wanted = readFields(HEALTH_FIELDS, [['role', query.get('role')]]).role ?? role;
    sendJson(response, ready && role === wanted ? 200 : 503, {
      status: ready ? 'ok' : 'catching up',
      role,
    });
  },
};

const reloadRoute: Route = {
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

const seconds = parsed((text) => parseInteger(text, 'a number of seconds', 1, TRAFFIC_SECONDS));

const trafficRoute = getRoute(
  '/api/traffic',
  { seconds: v.optional(seconds, '300') },
  ({ seconds }, { traffic }): Traffic => traffic.recent(seconds),
);

export const STATUS_ROUTES = [
  healthRoute,
  statusRoute,
  trafficRoute,
  reloadRoute,
  // The agents and the replicas are few, so each list is one page.
  getRoute('/api/agents', {}, (_, { server }) => pageOf(agentStatuses(server))),
  getRoute('/api/replicas', {}, (_, { server }) => pageOf(replicaStatuses(server))),
];
