import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { basename, join, resolve } from 'node:path';
import { Failure, messageOf } from '../../shared/failure.js';
import type { Ports } from './ports.js';

const PREFIX = 'weir-demo-';

export const DEMO_RULES = `# Save a change to this file, and both agents follow it at once.
#
# UID    DST                     zone idle  month day quarter

# On any site not named below, each user has 10 MiB a month.
*        *               CHECK   0    1h    10m   -   -

# A limit for each user, and another for all of them together.
*        *.video.example MIXED   0    1h    2g    1g  -        8g - -
carol    *.video.example CHECK   0          2m    -   -

# The second limit is on trial: Weir records what it would refuse, and refuses nothing.
*        files.example   CHECK   0    1h    2g    -   -
*        files.example   CHECK   0    1h    4m    -   -        shadow=on

# Past the site's total, its visitors are slowed to zone 1 instead of refused.
*        blog.example    CHECK   0    1h    2g    -   -
*        blog.example    HOSTING 0          256m  -   -        exhausted=1

*        ads.example     DENY

# No rule limits this site, so only an account does.
*        localhost       ALLOW   0
`;

export interface Files {
  readonly rulesFile: string;
  readonly masterConfig: string;
  readonly agentConfigs: readonly string[];
}

export function makeFolder(): string {
  try {
    return mkdtempSync(resolve(tmpdir(), PREFIX));
  } catch (error) {
    throw new Failure(`cannot make a temporary folder (TMPDIR says where): ${messageOf(error)}`);
  }
}

export function isDemoFolder(folder: string): boolean {
  return basename(folder).startsWith(PREFIX);
}

export function removeFolder(folder: string): void {
  rmSync(folder, { recursive: true, force: true, maxRetries: 3 });
}

export function writeFiles(folder: string, ports: Ports, sitePort: number): Files {
  const write = (name: string, ...lines: string[]): string => {
    writeFileSync(join(folder, name), `${lines.join('\n').trim()}\n`);
    return join(folder, name);
  };
  return {
    rulesFile: write('rules.txt', DEMO_RULES),
    masterConfig: write(
      'master.conf',
      `main_server_port ${ports.link}`,
      `admin_port ${ports.admin}`,
      'portal_address 127.0.0.1',
      `portal_port ${ports.portal}`,
      'rules_file rules.txt',
      'watch_rules 1',
      'wildcard_scope host',
      'zone 1 rate=256k',
      'log_common master.log',
    ),
    agentConfigs: ports.agents.map(({ api, proxy, forward }, i) => {
      const name = `agent-${i + 1}`;
      return write(
        `${name}.conf`,
        `main_server_port ${ports.link}`,
        `local_server_name ${name}`,
        `local_server_port ${api}`,
        `state_dir ${name}/`,
        `reverse_proxy 127.0.0.1:${proxy} http://127.0.0.1:${sitePort} uid=query:uid`,
        `forward_proxy 127.0.0.1:${forward} auth=accounts allow=127.0.0.1/32`,
        `log_common ${name}.log`,
      );
    }),
  };
}
