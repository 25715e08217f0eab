import { LOOPBACK } from '../../../shared/config/daemon.js';
import { formatEndpoint, formatLocalEndpoint } from '../../../shared/net/address.js';
import { shellWord } from '../../output.js';
import { lines } from '../../tool-configs/text.js';
import type { SetUp } from './set-up.js';

const ANY_SITE = 'http://example.com/';

/** The text is a shell script, in which each paragraph is one step. */
export function nextSteps(setUp: SetUp, folder: string): string {
  const { proxy, uid, master, ports } = setUp;
  const start = lines(
    '# Start the master and the agent, and wait until the agent has said "listening" and "linked".',
    'weir master master.conf &',
    'weir local agent.conf &',
  );
  const steps = [
    folder !== process.cwd() && `cd ${shellWord(folder)}`,
    // The agent reads the address of Xray's API from Xray's file, so that file comes first.
    ...(proxy === 'xray' ? [joinXray(setUp), start] : [start, joinProxy(setUp)]),
    uid.from === 'basic' &&
      lines(
        '# Make an account. The command shows its password.',
        'weir account add ann -c master.conf --total 10g --generate-password',
      ),
    tryIt(setUp),
    lines('# See what was counted.', 'weir usage -c master.conf'),
    lines(
      `# The dashboard is at http://${LOOPBACK}:${ports.admin}, and its token is in admin.token.`,
      master && '# For an agent on another machine, copy agent.conf and secret to that machine.',
    ),
  ];
  return steps.filter(Boolean).join('\n\n');
}

function joinProxy({ proxy, listen: { host, port } }: SetUp): string | undefined {
  const print = `weir config ${proxy} --local agent.conf --in-path`;
  const listen = shellWord(host ? formatEndpoint({ host, port }) : `${port}`);
  const step = (name: string, ...commands: string[]): string =>
    lines(`# As root, let ${name} pass its traffic through the agent.`, ...commands);
  switch (proxy) {
    case 'nginx':
      return step(
        'nginx',
        `${print} --listen ${listen} > /etc/nginx/conf.d/weir.conf`,
        'nginx -s reload',
      );
    case 'caddy':
      return step(
        'Caddy',
        `${print} --site http://:${port} >> /etc/caddy/Caddyfile`,
        'systemctl reload caddy',
      );
    case 'haproxy':
      return step(
        'HAProxy',
        `${print} --listen ${listen} >> /etc/haproxy/haproxy.cfg`,
        'systemctl reload haproxy',
      );
    case 'squid':
      return step('Squid', `${print} > /etc/squid/conf.d/weir.conf`, 'systemctl reload squid');
    default:
      return undefined;
  }
}

function joinXray({ xrayConfig, ports }: SetUp): string {
  const file = shellWord(xrayConfig);
  const print = `weir config xray --local agent.conf --api ${LOOPBACK}:${ports.inner} --whole`;
  return lines(
    "# As root, add what Weir needs to Xray's config. Both copies hold your users' secrets.",
    `(umask 077; cp ${file} xray.old.json && ${print} > xray.new.json) && cp xray.new.json ${file}`,
    'systemctl restart xray',
    'weir check --local agent.conf',
  );
}

function tryIt({ proxy, listen, upstream, uid }: SetUp): string {
  if (proxy === 'xray') return '# Connect with a client of Xray, and open a page.';
  const address = formatLocalEndpoint({ host: listen.host ?? LOOPBACK, port: listen.port });
  const login = uid.from === 'basic' ? 'ann:PASSWORD@' : '';
  const url = `http://${login}${address}`;
  const curl = (...words: string[]): string => `curl ${words.map(shellWord).join(' ')}`;
  const withPassword = login && ", with ann's password";
  if (proxy === 'squid' || proxy === 'forward') {
    return lines(`# Try it${withPassword}.`, curl('-x', url, ANY_SITE));
  }
  const query = uid.from === 'query' ? `?${encodeURIComponent(uid.name)}=ann` : '';
  return lines(
    `# Try it${withPassword}. Your site must run at ${upstream}.`,
    curl(
      ...(uid.from === 'header' ? ['-H', `${uid.name}: ann`] : []),
      ...(uid.from === 'cookie' ? ['-b', `${uid.name}=ann`] : []),
      `${url}/${query}`,
    ),
  );
}
