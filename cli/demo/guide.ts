import { existsSync, realpathSync } from 'node:fs';
import { delimiter, join } from 'node:path';
import { generatePassword } from '../../shared/accounts/passwords.js';
import { shellWord } from '../output.js';
import { WEIR_SCRIPT } from '../script.js';
import type { Ports } from './ports.js';

interface Running {
  readonly ports: Ports;
  readonly sitePort: number;
  readonly masterConfig: string;
  readonly rulesFile: string;
  readonly token: string;
}

/** Each indented line of the guide must be a command that works as it is printed. */
export function guide({ ports, sitePort, masterConfig, rulesFile, token }: Running): string {
  const weir = (command: string): string =>
    `${weirCommand()} ${command} -c ${shellWord(masterConfig)}`;
  const curl = process.env.http_proxy || process.env.ALL_PROXY ? "curl --noproxy '*'" : 'curl';
  const count = "-sS -o /dev/null -w '%{size_download} bytes\\n'";
  const download = `${curl} ${count}`;
  const password = generatePassword();
  // curl goes around even a proxy that it is given, for the hosts that this variable lists.
  const viaProxy =
    process.env.no_proxy || process.env.NO_PROXY ? "curl --noproxy '' -x" : 'curl -x';
  const [zoeAtFirst, zoeAtSecond] = ports.agents.map(
    ({ forward }) =>
      `${viaProxy} zoe:${password}@127.0.0.1:${forward} http://localhost:${sitePort}/5m`,
  );
  const [first, second] = ports.agents.map(({ proxy }) => `'http://127.0.0.1:${proxy}/6m?uid=ann'`);
  return `
Weir is running, with a few sample users and accounts to watch.

Dashboard  http://127.0.0.1:${ports.admin}/#token=${token}
Rules      ${rulesFile} (edit it, and the agents follow)

Try these in another terminal.

1. See the two agents, and who has used what:
     ${weir('status')}
     ${weir('usage')}

2. Ann has 10 MiB a month. Download 6 MiB through the first agent:
     ${download} ${first}

3. Ask the second agent for 6 MiB more. It is cut after exactly 4 MiB, 4194304 bytes:
     ${download} ${second}

4. Now either agent refuses her, and says why:
     ${curl} ${first}

5. Sell zoe an account: 8 MiB over any sites, for 30 days. It prints the link to her own page:
     ${weir(`account add zoe --total 8m --expires-at 30d --password ${password}`)}

6. She logs in to the first agent's forward proxy, and downloads 5 MiB:
     ${zoeAtFirst} ${count}

7. At the second agent she is cut after exactly 3 MiB, 3145728 bytes, and then refused:
     ${zoeAtSecond} ${count}
     ${zoeAtSecond}

8. She buys 5 MiB more, and can go on at once:
     ${weir('account topup zoe 5m')}
     ${zoeAtSecond} ${count}

Ctrl-C stops the demo and removes its files.
`;
}

/** The command is for another terminal, which lacks the folders that npm adds to our PATH. */
function weirCommand(): string {
  const found = (process.env.PATH ?? '')
    .split(delimiter)
    .filter((folder) => !folder.includes('node_modules'))
    .map((folder) => join(folder, 'weir'))
    .find((path) => existsSync(path));
  return found && realpathSync(found) === WEIR_SCRIPT ? 'weir' : `node ${shellWord(WEIR_SCRIPT)}`;
}
