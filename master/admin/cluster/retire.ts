import { HttpError } from '../../../shared/net/http.js';
import { nearest, shown } from '../../../shared/text/words.js';
import {
  agentStatuses,
  completeThrough,
  listedWorkers,
  type AgentStatus,
} from '../../monitoring/agents.js';
import { finishesInTime } from '../http/disk.js';
import { text } from '../http/fields.js';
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
  async ({ name }, { server, log }, { request }): Promise<RetireResult> => {
    const agents = agentStatuses(server);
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
    const workers = listedWorkers(server).get(name)!;
    const away = workers.filter((worker) => !server.agents.sessions.has(worker));
    const stored = Promise.all(
      away.map((one) => finishesInTime((done) => server.retire(one, done))),
    );
    const actor = request.socket.remoteAddress;
    log.info({ agent: name, complete_through: agent.complete_through, actor }, 'agent retired');
    if ((await stored).includes(false))
      throw new HttpError(503, 'it is retired, but that is not yet safely stored');
    return { agent, complete_through: completeThrough(server) };
  },
);
