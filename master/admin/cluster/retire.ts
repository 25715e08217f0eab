import { HttpError } from '../../../shared/net/http.js';
import { nearest, shown } from '../../../shared/text/words.js';
import {
  agentStatuses,
  completeThroughMs,
  timeOrNull,
  type AgentStatus,
} from '../../monitoring/agents.js';
import { finishesInTime } from '../http/disk.js';
import { text } from '../http/fields.js';
import { readBody, requireMaster, type Route } from '../http/route.js';

const FIELDS = { name: text(255) };

export interface RetireResult {
  /** As it was listed last. What it counted after its `complete_through` is given up. */
  readonly agent: AgentStatus;
  /** That of the agents that remain. */
  readonly complete_through: string | null;
}

export const retireRoute: Route = {
  method: 'POST',
  path: '/api/retire',
  fields: FIELDS,
  async handle(call, { server, log }): Promise<RetireResult> {
    const { name } = await readBody(FIELDS, call);
    requireMaster(server);
    const agents = agentStatuses(server);
    const agent = agents.find((one) => one.name === name);
    if (!agent) {
      const near = nearest(
        name,
        agents.map((one) => one.name),
      );
      const hint = near ? `did you mean ${shown(near)}?` : 'it may be retired already';
      throw new HttpError(404, `no agent named ${shown(name)} is listed; ${hint}`);
    }
    if (agent.linked) {
      throw new HttpError(
        409,
        `the agent ${shown(name)} is linked; only one that is away can be retired`,
      );
    }
    const stored = finishesInTime((done) => server.retire(name, done));
    const { complete_through } = agent;
    log.info(
      { agent: name, complete_through, actor: call.request.socket.remoteAddress },
      'agent retired',
    );
    if (!(await stored))
      throw new HttpError(503, 'it is retired, but that is not yet safely stored');
    return { agent, complete_through: timeOrNull(completeThroughMs(server)) };
  },
};
