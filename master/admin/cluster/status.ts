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
import { masterStatuses, type MasterStatus } from '../../monitoring/masters.js';
import { replicaStatuses, type ReplicaStatus } from '../../monitoring/replicas.js';
import { TRAFFIC_SECONDS, type Traffic } from '../../monitoring/traffic.js';
import { choice, parsed, readFields } from '../http/fields.js';
import { allTraffic, allWorkers, askOthers, QUESTIONS } from '../http/other-masters.js';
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
  /** Only a master on PostgreSQL has this list, and is in it. */
  readonly masters?: readonly MasterStatus[];
  readonly election: 'index' | 'etcd';
  /** The error is null unless etcd is out of reach. */
  readonly election_error: string | null;
}

async function statusOf(context: AdminContext): Promise<Status> {
  const { config, server, store, reloader } = context;
  const workers = await allWorkers(context);
  const { policy, cluster } = server;
  return {
    role: cluster.role,
    ready: server.ready,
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
    agents: agentStatuses(workers),
    stopped_agents: stoppedAgents(workers),
    complete_through: completeThrough(server, workers),
    replicas: replicaStatuses(server),
    masters: server.partitions && masterStatuses(server),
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
    const {
      ready,
      cluster: { role },
    } = server;
    const unready = server.partitions ? 'no lease' : 'catching up';
    // Health checkers add parameters of their own, so this route ignores unknown ones.
    const wanted = readFields(HEALTH_FIELDS, [['role', query.get('role')]]).role ?? role;
    sendJson(response, ready && role === wanted ? 200 : 503, {
      status: ready ? 'ok' : unready,
      role,
    });
  },
};

export interface ReloadResult {
  readonly digest: string;
  readonly rules: number;
  /** Each other master on PostgreSQL has loaded its own files, or has an error. */
  readonly others?: readonly { address: string; digest: string | null; error: string | null }[];
}

/** The largest rules file takes this long on a busy machine. */
const RELOAD_WAIT_MS = 45_000;

const reloadRoute: Route = {
  method: 'POST',
  path: '/api/reload',
  async handle(_call, context): Promise<ReloadResult> {
    const own = await QUESTIONS.reload(context).catch((error: unknown) => {
      throw new HttpError(422, messageOf(error));
    });
    if (!context.server.partitions) return own;
    const answers = await askOthers(context, 'reload', undefined, { waitMs: RELOAD_WAIT_MS });
    const others = answers.map(({ address, result, error = null }) => ({
      address,
      digest: result?.digest ?? null,
      error,
    }));
    return { ...own, others };
  },
};

const seconds = parsed((text) => parseInteger(text, 'a number of seconds', 1, TRAFFIC_SECONDS));

const trafficRoute = getRoute(
  '/api/traffic',
  { seconds: v.optional(seconds, '300') },
  ({ seconds }, context): Promise<Traffic> => allTraffic(context, seconds),
);

export const STATUS_ROUTES = [
  healthRoute,
  statusRoute,
  trafficRoute,
  reloadRoute,
  // The agents and the replicas are few, so each list is one page.
  getRoute('/api/agents', {}, async (_, context) =>
    pageOf(agentStatuses(await allWorkers(context))),
  ),
  getRoute('/api/replicas', {}, (_, { server }) => pageOf(replicaStatuses(server))),
];
