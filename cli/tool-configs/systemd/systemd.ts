import { existsSync } from 'node:fs';
import { Command, Option } from 'commander';
import { DEFAULT_AGENT_CONFIG, loadAgentConfig } from '../../../shared/config/agent.js';
import { DEFAULT_MASTER_CONFIG, loadMasterConfig } from '../../../shared/config/master.js';
import { Failure } from '../../../shared/failure.js';
import { asArgument } from '../../arguments.js';
import { agentNeeds, masterNeeds } from './needs.js';
import { renderUnit, unmanagedFolders, type Service } from './unit.js';

interface Options {
  readonly config?: string;
  readonly local?: string;
  readonly user: string;
  readonly groups?: string[];
}

const EXAMPLES = `
It prints one unit. Run it on the machine that the unit is for. With neither -c nor --local, it is
for whichever of the two default configs exists.

Examples:
  weir config systemd -c /etc/weir/master.conf > /etc/systemd/system/weir-master.service
  weir config systemd --local /etc/weir/agent.conf > /etc/systemd/system/weir-agent.service`;

function parseUserName(text: string): string {
  if (/^\w[\w-]{0,30}$/.test(text)) return text;
  throw new Failure('expected a name such as weir: up to 31 letters, digits, _ and -');
}

export function systemdCommand(): Command {
  const parseGroups = asArgument((text) => text.split(',').map(parseUserName));
  return new Command('systemd')
    .description('print a hardened unit for a master or an agent')
    .option('-c, --config <file>', "a master's config")
    .addOption(new Option('--local <file>', "an agent's config").conflicts('config'))
    .option('--user <name>', 'the account that runs it', asArgument(parseUserName), 'weir')
    .option('--groups <names>', 'more groups for it, with commas between', parseGroups)
    .addHelpText('after', EXAMPLES)
    .action((options: Options, command: Command) => {
      const { user, groups = [] } = options;
      const { needs, ...service } = load(options, command);
      const folders = unmanagedFolders(needs);
      if (user !== 'root') folders.forEach(refuseRunFolder);
      const allGroups = [...needs.groups, ...groups];
      console.log(renderUnit({ ...service, user, needs: { ...needs, groups: allGroups } }));
      for (const folder of folders) {
        console.error(`note: ${folder} must exist, and ${user} must be able to write to it`);
      }
    });
}

function load({ config, local }: Options, command: Command): Omit<Service, 'user'> {
  if (config === undefined && local === undefined) {
    const [hasMaster, hasAgent] = [DEFAULT_MASTER_CONFIG, DEFAULT_AGENT_CONFIG].map(existsSync);
    if (hasMaster === hasAgent) {
      const help = "error: name a master's config with -c, or an agent's with --local";
      command.error(help, { exitCode: 2 });
    }
    if (hasAgent) local = DEFAULT_AGENT_CONFIG;
  }
  if (local !== undefined) {
    const { config: agent, variables } = loadAgentConfig(local);
    return { role: 'agent', config: agent, needs: agentNeeds(agent), variables };
  }
  const { config: master, variables } = loadMasterConfig(config ?? DEFAULT_MASTER_CONFIG);
  return { role: 'master', config: master, needs: masterNeeds(master), variables };
}

/** /run belongs to root and is made afresh at each boot, so no `chown` would last. */
function refuseRunFolder(folder: string): void {
  if (!/^(\/var)?\/run$/.test(folder)) return;
  throw new Failure(
    `only root can write to ${folder}; put the pid file or socket in /run/weir/, which the unit makes`,
  );
}
