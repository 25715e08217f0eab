import { lstatSync, mkdirSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { LOOPBACK } from '../../../shared/config/daemon.js';
import { withoutReferences } from '../../../shared/config/environment.js';
import { codeOf, Failure, messageOf } from '../../../shared/failure.js';
import { formatEndpoint } from '../../../shared/net/address.js';
import { asToken } from '../../../shared/text/tokenizer.js';
import { lines } from '../../tool-configs/text.js';
import { newSecret } from '../secret.js';
import type { SetUp } from './set-up.js';

export interface NewFile {
  readonly name: string;
  readonly text: string;
  readonly mode: number;
}

const RULES = `# The master follows this file. To find errors, run: weir check -c master.conf
# Each user has 10 GiB a month and 1 GiB a day.

# user  site  type   zone  idle  month  day  quarter
*       *     CHECK  0     1h    10g    1g   -`;

const RULES_WITH_ACCOUNTS = `# The master follows this file. To find errors, run: weir check -c master.conf
# This rule sets no limit, so each user has the limits of their account.

# user  site  type   zone  idle  month  day  quarter
*       *     CHECK  0     1h    -      -    -`;

export function filesOf(setUp: SetUp): NewFile[] {
  const hasAccounts = setUp.uid.from === 'basic';
  return [
    { name: 'master.conf', text: withoutReferences(masterConfig(setUp)), mode: 0o644 },
    { name: 'agent.conf', text: withoutReferences(agentConfig(setUp)), mode: 0o644 },
    { name: 'rules.txt', text: hasAccounts ? RULES_WITH_ACCOUNTS : RULES, mode: 0o644 },
    { name: 'secret', text: newSecret(), mode: 0o600 },
    { name: 'admin.token', text: newSecret(), mode: 0o600 },
  ];
}

function masterConfig({ master, dataDir, ports }: SetUp): string {
  return lines(
    'rules_file       rules.txt',
    'watch_rules      1',
    'wildcard_scope   host',
    '# Days and months start in this time zone.',
    'timezone         UTC',
    `db_prefix        ${dataDir ? asToken(join(dataDir, 'master/')) : 'db/'}`,
    '',
    '# Agents connect here, and must have the same secret.',
    !master && '# For agents on other machines, remove listen_address.',
    !master && `listen_address   ${LOOPBACK}`,
    `main_server_port ${ports.link}`,
    'secret_file      secret',
    'link_encryption  required',
    '',
    '# The dashboard and the admin API are on loopback.',
    `admin_port       ${ports.admin}`,
    'admin_token_file admin.token',
  );
}

function agentConfig(setUp: SetUp): string {
  const { master = LOOPBACK, dataDir, ports } = setUp;
  return lines(
    `main_server_address ${master}`,
    `main_server_port    ${ports.link}`,
    'secret_file         secret',
    'link_encryption     required',
    `local_server_port   ${ports.api}`,
    `state_dir           ${dataDir ? asToken(join(dataDir, 'agent/')) : 'state/'}`,
    '',
    frontEnd(setUp),
  );
}

function frontEnd({ proxy, listen, upstream, uid, xrayConfig, ports }: SetUp): string {
  const own = formatEndpoint({ host: listen.host ?? '0.0.0.0', port: listen.port });
  const inner = `${LOOPBACK}:${ports.inner}`;
  const prefix = 'prefixBits' in uid ? `/${uid.prefixBits}` : '';
  const source = 'name' in uid ? asToken(`${uid.from}:${uid.name}`) : uid.from + prefix;
  const users = uid.from === 'basic' ? 'auth=accounts' : `uid=${source}`;
  const onTrust = 'name' in uid && '# Nobody checks this name, so a client can give any.';
  switch (proxy) {
    case 'xray':
      return lines(
        `xray ${asToken(xrayConfig)}`,
        "# This closes a refused user's open connections. It needs root or CAP_NET_ADMIN.",
        'live_cut 1',
      );
    case 'forward':
      return `forward_proxy ${own} ${users}`;
    case 'squid':
      return `forward_proxy ${inner} trust=${LOOPBACK}`;
    case 'reverse':
      return lines(onTrust, `reverse_proxy ${own} ${upstream} ${users}`);
    default:
      return lines(onTrust, `reverse_proxy ${inner} ${upstream} trust=${LOOPBACK} ${users}`);
  }
}

/** Either all the files are written or none is, and no file that exists is changed. */
export function writeAll(folder: string, files: readonly NewFile[]): void {
  const written: string[] = [];
  try {
    mkdirSync(folder, { recursive: true });
    const taken = files
      .map(({ name }) => name)
      .filter((name) => lstatSync(join(folder, name), { throwIfNoEntry: false }));
    if (taken.length > 0) {
      throw new Failure(`it already has ${taken.join(', ')}; name another folder`);
    }
    for (const { name, text, mode } of files) {
      const path = join(folder, name);
      try {
        writeFileSync(path, `${text}\n`, { flag: 'wx', mode });
        written.push(path);
      } catch (error) {
        // A full disk leaves an empty file, which would stop the next attempt.
        if (codeOf(error) === 'ENOSPC') written.push(path);
        throw error;
      }
    }
  } catch (error) {
    for (const path of written) rmSync(path, { force: true });
    throw new Failure(`nothing was written to ${folder}: ${messageOf(error)}`);
  }
}
