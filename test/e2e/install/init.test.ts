import { randomUUID } from 'node:crypto';
import * as fs from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test, vi } from 'vitest';
import { download } from '../../support/download.js';
import { startNginx } from '../../support/nginx.js';
import { launch, startCaddy, startHaproxy, startSquid } from '../../support/other-proxies.js';
import { freePort } from '../../support/ports.js';
import { weir } from '../../support/process.js';
import { describeWith } from '../../support/programs.js';
import { scratch } from '../../support/scratch.js';
import { until } from '../../support/wait.js';
import { startSite } from '../../support/wire.js';
import { complaintsIn } from './daemon.js';
import { freePorts, Terminal } from './terminal.js';

vi.setConfig({ testTimeout: 180_000 });

type StartProxy = (etc: string, port: number) => Promise<{ stop(): unknown; port?: number }>;

const FILES = ['admin.token', 'agent.conf', 'master.conf', 'rules.txt', 'secret'];
const read = (...path: string[]) => fs.readFileSync(join(...path), 'utf8');

/**
 * Runs `weir init`, and then each command that it prints. Only the system is replaced: /etc/ and /var/ are in
 * a scratch folder, example.com is a local site, and `startProxy` stands for the reload of a service.
 */
async function follow(
  options: string[],
  {
    startProxy = undefined as StartProxy | undefined,
    site = 0,
    port = 0,
    connect = async () => {},
  },
) {
  const dir = scratch();
  const [folder, etc] = [join(dir, "ann's set-up"), join(dir, 'etc')];
  for (const name of ['nginx/conf.d', 'squid/conf.d', 'caddy', 'haproxy']) {
    fs.mkdirSync(join(etc, name), { recursive: true });
  }
  const init = await weir(['init', folder, '--first-port', `${await freePorts(4)}`, ...options]);
  expect(init).toMatchObject({ status: 0, stderr: '' });
  const agent = read(folder, 'agent.conf').replace(/^forward_proxy .*/m, '$& allow=127.0.0.1/32');
  fs.writeFileSync(join(folder, 'agent.conf'), agent);

  const terminal = new Terminal();
  let [password, proxyPort, output] = ['', port, ''];
  for (const line of init.stdout.split('\n')) {
    const command = line
      .replaceAll(' /etc/', ` ${etc}/`)
      .replace('--whole', `$& --log ${dir}/access.log`)
      .replace('http://example.com/', `http://127.0.0.1:${site}/`)
      .replace(/^curl .*/, (curl) => curl.replace(`:${port}`, `:${proxyPort}`))
      .replace(/^curl /, 'curl --fail --noproxy "" ')
      .replace('PASSWORD', password);
    if (line.startsWith('# Connect')) await connect();
    else if (/^(#|$)/.test(line)) continue;
    else if (/^(systemctl|nginx) /.test(line)) {
      const proxy = await startProxy!(etc, port);
      onTestFinished(async () => void (await proxy.stop()));
      proxyPort = proxy.port ?? port;
    } else if (line.startsWith('weir usage')) {
      await until('usage', async () =>
        /[1-9]\d* B|KiB/.test((output = await terminal.run(command))),
      );
    } else if (line.endsWith('&')) {
      await terminal.start(command, '"listening"');
      if (line.includes('local'))
        await until('the link', () => terminal.output.includes('linked to'));
    } else password = /only now: (\S+)/.exec(await terminal.run(command))?.[1] ?? password;
  }
  expect(complaintsIn(terminal.output)).toEqual([]);
  return output;
}

async function followForSite(proxy: string, uid: string, startProxy?: StartProxy) {
  const [site, port] = [await startSite(), await freePort()];
  const listen = proxy === 'caddy' ? `${port}` : `127.0.0.1:${port}`;
  const options = ['--listen', listen, '--upstream', `http://127.0.0.1:${site}`, '--uid', uid];
  return follow(['--proxy', proxy, ...options], { port, startProxy });
}

describeWith(['curl'], "the printed commands, with the agent's own proxies", () => {
  test('reverse', async () => {
    expect(await followForSite('reverse', 'cookie:user')).toMatch(/ ann +[1-9]/);
  });

  test('forward', async () => {
    const [site, port] = [await startSite(), await freePort()];
    const options = ['--proxy', 'forward', '--listen', `127.0.0.1:${port}`];
    expect(await follow(options, { site, port })).toMatch(/ ann +[1-9]/);
  });
});

describeWith(
  ['curl', 'nginx', 'caddy', 'haproxy', 'squid', 'v2ray'],
  'the printed commands',
  () => {
    test('nginx', async () => {
      const start = (etc: string) =>
        startNginx({ dir: join(etc, 'nginx'), http: 'include conf.d/*.conf;', workers: 1 });
      expect(await followForSite('nginx', 'query:user', start)).toMatch(/ ann +[1-9]/);
    });

    test('caddy', async () => {
      const start = (etc: string) => startCaddy(etc, `{\n}\n${read(etc, 'caddy/Caddyfile')}`);
      expect(await followForSite('caddy', 'basic', start)).toMatch(/ ann +[1-9]/);
    });

    test('haproxy', async () => {
      const start = (etc: string, port: number) =>
        startHaproxy(join(etc, 'haproxy/haproxy.cfg'), port);
      expect(await followForSite('haproxy', 'header:X-User', start)).toMatch(/ ann +[1-9]/);
    });

    test('squid', async () => {
      const [site, port] = [await startSite(), await freePort()];
      const startProxy = (etc: string) =>
        startSquid(scratch(), `access_log none\n${read(etc, 'squid/conf.d/weir.conf')}`);
      const usage = await follow(['--proxy', 'squid', '--listen', `${port}`], {
        site,
        port,
        startProxy,
      });
      expect(usage).toMatch(/ 127\.0\.0\.1 +[1-9]/);
    });

    test('xray', async () => {
      const [dir, site, id] = [scratch(), await startSite(), randomUUID()];
      const [port, door] = [await freePort(), await freePort()];
      const write = (name: string, inbound: object, outbound: object) => {
        const json = { inbounds: [{ listen: '127.0.0.1', ...inbound }], outbounds: [outbound] };
        fs.writeFileSync(join(dir, name), JSON.stringify(json));
        return join(dir, name);
      };
      const server = write(
        'server.json',
        {
          port,
          protocol: 'vless',
          settings: { decryption: 'none', clients: [{ email: 'ann', id }] },
        },
        { protocol: 'freedom' },
      );
      const vnext = [{ address: '127.0.0.1', port, users: [{ id, encryption: 'none' }] }];
      const client = write(
        'client.json',
        { port: door, protocol: 'dokodemo-door', settings: { address: '127.0.0.1', port: site } },
        { protocol: 'vless', settings: { vnext } },
      );
      const v2ray = (file: string) => launch('v2ray', ['-config', file], /V2Ray \S+ started/);
      const usage = await follow(['--proxy', 'xray', '--xray-config', server], {
        startProxy: () => v2ray(server),
        async connect() {
          onTestFinished((await v2ray(client)).stop);
          // What moves before the agent's first poll is not charged, so the client goes on.
          const get = () => download(`http://127.0.0.1:${door}/bytes/5000`).catch(() => {});
          const timer = setInterval(get, 250);
          onTestFinished(() => clearInterval(timer));
        },
      });
      expect(usage).toMatch(/ ann +[1-9]/);
    });
  },
);

test('the files pass weir check, and only their owner can read the secrets', async () => {
  const cwd = scratch();
  const options = [
    '--proxy',
    'nginx',
    '--master',
    '10.0.0.1',
    '--data-dir',
    'my data',
    '--uid',
    'ip/64',
  ];
  expect((await weir(['init', ...options], { cwd })).stdout).not.toContain('cd ');
  expect(fs.readdirSync(cwd).sort()).toEqual(FILES);
  for (const name of ['secret', 'admin.token']) {
    expect(fs.statSync(join(cwd, name)).mode & 0o777).toBe(0o600);
    expect(read(cwd, name).trim().length).toBeGreaterThanOrEqual(32);
  }
  expect(read(cwd, 'secret')).not.toBe(read(cwd, 'admin.token'));
  expect(read(cwd, 'master.conf')).toContain(`"${cwd}/my data/master/"`);
  expect(read(cwd, 'master.conf')).not.toContain('listen_address');
  expect(read(cwd, 'agent.conf')).toContain(' uid=ip/64\n');
  const check = await weir(['check', '-c', 'master.conf', '--local', 'agent.conf'], { cwd });
  expect(check).toMatchObject({ status: 0, stderr: '' });
});

test('one file that exists, even as a broken link, stops all writing', async () => {
  const cwd = scratch();
  fs.writeFileSync(join(cwd, 'rules.txt'), 'mine');
  fs.symlinkSync('elsewhere', join(cwd, 'secret'));
  const result = await weir(['init', '--proxy', 'forward'], { cwd });
  expect(result).toMatchObject({ status: 1, stdout: '' });
  expect(result.stderr).toContain('it already has rules.txt, secret');
  expect(fs.readdirSync(cwd).sort()).toEqual(['rules.txt', 'secret']);
  expect(read(cwd, 'rules.txt')).toBe('mine');
});

test.each([
  ['--proxy forward --uid ip', '--uid has no use with --proxy forward'],
  ['--proxy nginx --data-dir=~/data', '~ is not expanded'],
  ['--proxy nginx --master 0.0.0.0', 'agents cannot connect to that'],
  ['master.conf --proxy nginx', 'name a folder, not a config'],
  ['--proxy nginx --listen 8081', 'Weir itself would use port 8081'],
  ['--proxy caddy --upstream localhost:8080', 'your site has port 8080'],
  ['--proxy xray --xray-config a\nb', 'this quote is never closed'],
])('%j is refused, and writes nothing', async (options, message) => {
  const cwd = scratch();
  const result = await weir(['init', ...options.split(' ')], { cwd });
  expect(result.stderr).toContain(message);
  expect(result.status).not.toBe(0);
  expect(fs.readdirSync(cwd)).toEqual([]);
});
