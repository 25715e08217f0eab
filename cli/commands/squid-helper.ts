import { Command } from 'commander';
import { AgentClient } from '../../local/front-ends/squid/agent-client.js';
import { serveSquid, type HelperOptions } from '../../local/front-ends/squid/helper.js';
import type { AgentConfig } from '../../shared/config/types.js';
import { parseEndpoint } from '../../shared/config/values.js';
import { asArgument } from '../arguments.js';
import { failOption } from '../tool-configs/options.js';

const EXAMPLES = `
Squid starts this itself, by the lines that "weir config squid" prints.

To try it, give a channel, a serial number, a UID and a host:
  echo '0 1 ann files.example' | weir squid-helper 127.0.0.1:12000`;

export function squidHelperCommand(): Command {
  return new Command('squid-helper')
    .description("answer Squid's external ACL lookups from an agent")
    .argument('<agent>', "the agent's API: host:port, or a socket's path", asArgument(parseApi))
    .addOption(failOption())
    .option('--underscore', 'end the names of annotations in _, as Squid 6 and later expect')
    .option('--address', "take the client's address first, for a zone with addresses=")
    .option('--ends', "take the client's and Squid's address and port first, for live_cut")
    .addHelpText('after', EXAMPLES)
    .action(
      async (
        api: AgentConfig['api'],
        options: Pick<HelperOptions, 'fail' | 'underscore' | 'address' | 'ends'>,
      ) => {
        const agent = new AgentClient(api);
        const warn = (message: string): void => console.error(`weir squid-helper: ${message}`);
        await serveSquid(process.stdin, process.stdout, { ...options, agent, warn });
        agent.close();
      },
    );
}

function parseApi(text: string): AgentConfig['api'] {
  return /^\.*\//.test(text) ? { path: text } : parseEndpoint(text);
}
