import { Command } from 'commander';
import { DEFAULT_AGENT_CONFIG } from '../../shared/config/agent.js';
import { DEFAULT_MASTER_CONFIG } from '../../shared/config/master.js';
import { runDaemon } from '../../shared/daemon/run.js';
import { parseInteger } from '../../shared/text/values.js';
import { loadForAgent, loadForMaster } from '../configs.js';

const MASTER_HELP = `
SIGUSR1 or SIGHUP reloads the rules, the zones, wildcard_scope and accounts_required, and reopens
the logs. SIGTERM or SIGINT stops it.

Example:
  weir master master.conf`;

export function masterCommand(): Command {
  return new Command('master')
    .description('run a master or a replica')
    .argument('[file]', 'its config', DEFAULT_MASTER_CONFIG)
    .addHelpText('after', MASTER_HELP)
    .action(async (file: string) => {
      const { config, warnings } = loadForMaster(file);
      await runDaemon(config, async (log, reopenLogs) => {
        for (const warning of warnings) log.warn(warning);
        // The daemon is loaded only here, so that the other commands start faster.
        const { startMaster } = await import('../../master/daemon.js');
        return startMaster(config, log, reopenLogs);
      });
    });
}

const AGENT_HELP = `
SIGUSR1 or SIGHUP reloads its zones and worker_threads, and reopens the logs.
SIGTERM or SIGINT gives open transfers 10 s to end, and stops it.

Example:
  weir local agent.conf`;

export function localCommand(): Command {
  return new Command('local')
    .description('run an agent')
    .argument('[file]', 'its config', DEFAULT_AGENT_CONFIG)
    .addHelpText('after', AGENT_HELP)
    .action(async (file: string) => {
      const { config, warnings } = loadForAgent(file);
      await runDaemon(config, async (log) => {
        for (const warning of warnings) log.warn(warning);
        const { startAgent } = await import('../../local/daemon.js');
        return startAgent(config, log);
      });
    });
}

const DEMO_HELP = `
All of it is on loopback and in a temporary folder. Ctrl-C stops it and removes the folder.`;

export function demoCommand(): Command {
  return new Command('demo')
    .description('run a master, two agents and a sample site, with commands to try')
    .option('--first-port <port>', 'take nine ports from this one on, or with 0 any free ports')
    .addHelpText('after', DEMO_HELP)
    .action(async ({ firstPort }: { firstPort?: string }) => {
      const first =
        firstPort === undefined ? undefined : parseInteger(firstPort, 'a port', 0, 65_535);
      const { runDemo } = await import('../demo/demo.js');
      await runDemo(first);
    });
}
