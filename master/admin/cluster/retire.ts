import { HttpError } from '../../../shared/net/http.js';
import { nearest, shown } from '../../../shared/text/words.js';
import {
  agentStatuses,
  completeThrough,
  isListed,
  type AgentStatus,
} from '../../monitoring/agents.js';
import { text } from '../http/fields.js';
import { allWorkers, askOthers, QUESTIONS } from '../http/other-masters.js';
import { changeRoute } from '../http/route.js';

export interface RetireResult {
  /** This is the agent's last status. Bytes after its `complete_through` are given up. */
  readonly agent: AgentStatus;
  /** The agents that remain have reported everything before this time. */
  readonly complete_through: string | null;
}

export const retireRoute = changeRoute(
  '/api/retire',
  { name: text(255) },
  async ({ name }, context, { request }): Promise<RetireResult> => {
    const { server, log } = context;
    const workers = await allWorkers(context);
    const agents = agentStatuses(workers);
    const agent = agents.find((one) => one.name === name);
    if (!agent) {
      const names = agents.map((one) => one.name);
      const near = nearest(name, names);
      const hint = near ? `did you mean ${shown(near)}?` : 'it may be retired already';
      throw new HttpError(404, `no agent named ${shown(name)} is listed; ${hint}`);
    }
    if (agent.workers_away === 0) {
      throw new HttpError(
        409,
        `the agent ${shown(name)} is linked; only one that is away can be retired`,
      );
    }
    // Of an agent that is linked, only the workers that are away are given up.
    const away = workers
      .filter((one) => one.agent === name && isListed(one) && !one.linked)
      .map((one) => one.name);
    const stored = Promise.all([
      QUESTIONS.retire(context, away),
      askOthers(context, 'retire', away),
    ]);
    const actor = request.socket.remoteAddress;
    log.info({ agent: name, complete_through: agent.complete_through, actor }, 'agent retired');
    const [isStored, others] = await stored;
    const missed = others.find(({ result }) => !result);
    if (missed) {
      const cause = missed.error ?? 'its database is slow';
      throw new HttpError(503, `the master at ${missed.address} may not have retired it: ${cause}`);
    }
    if (!isStored) throw new HttpError(503, 'it is retired, but that is not yet safely stored');
    return { agent, complete_through: completeThrough(server, await allWorkers(context)) };
  },
);
