import type { Logger } from 'pino';
import { loadAgentConfig } from '../shared/config/agent.js';
import type { AgentConfig } from '../shared/config/types.js';
import { type Daemon, warnOfRestart } from '../shared/daemon/run.js';
import { keepHeapTight } from '../shared/heap.js';
import { Supervisor } from './workers/supervisor.js';

/** Starts an agent's workers, which start its front ends. */
export async function startAgent(config: AgentConfig, log: Logger): Promise<Daemon> {
  keepHeapTight();
  const supervisor = new Supervisor(config, log);
  await supervisor.start();
  log.info({ name: config.name }, 'listening');
  return {
    async reload() {
      supervisor.reopenLogs();
      const fresh = loadAgentConfig(config.file).config;
      warnOfRestart(config, fresh, ['zones', 'workers'], log);
      await supervisor.reload(fresh);
      log.info('zones reloaded');
    },
    stop: () => supervisor.stop(),
  };
}
