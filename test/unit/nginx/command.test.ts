import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { Failure } from '../../../shared/failure.js';
import { printNginxConfig } from '../../support/printed-config.js';
import { scratch } from '../../support/scratch.js';

function run(agentConfig: string, args: string) {
  const file = join(scratch(), 'agent.conf');
  writeFileSync(file, agentConfig);
  return printNginxConfig('--local', file, ...args.split(' '));
}

const SITE = '--listen 80 --root /srv';
const LOG = 'access_log /a.log';
const PROXY = 'reverse_proxy 0.0.0.0:81 127.0.0.1:82 uid=query:u';

test.each([
  ['--root /srv', 'give --listen'],
  ['--listen 80', 'say what the site serves'],
  [`${SITE} --upstream http://a`, 'cannot be used with'],
  ['--listen 80;x --root /srv', 'is not host:port'],
  ['--listen 80 --upstream http://a/path', 'an upstream has no path'],
  [`${SITE} --uid cookie:a;b`, 'is not the name of a cookie'],
  ['--part http --root /srv', 'cannot be used with'],
  ['--listen 80 --in-path --fail open', 'cannot be used with'],
])('%s is wrong usage', (args, cause) => {
  expect(() => run(LOG, args)).toThrow(cause);
  expect(() => run(LOG, args)).not.toThrow(Failure);
});

test.each([
  ['', SITE, 'nothing would be counted'],
  [LOG, `${SITE} --log /b.log`, 'access_log /b.log'],
  [`${LOG} access_log /b.log`, SITE, 'follows several logs'],
  [LOG, '--listen 80 --root /srv/$host', 'no way to quote'],
  [LOG, `${SITE} --uid query:a";b`, 'nginx can read only'],
  [LOG, `${SITE} --uid header:X_User`, 'nginx can read only'],
  [`${LOG} ${PROXY}`, '--listen 80 --upstream http://127.0.0.1:81', 'would count twice'],
  [PROXY, '--listen 82 --in-path --root /srv', 'clients need another port'],
  [PROXY, '--listen 80 --in-path --htpasswd users', 'give it uid=basic'],
  ['', '--listen 80 --in-path', 'needs a line such as'],
  ['reverse_proxy 127.0.0.1:81 127.0.0.1:82', '--listen 80 --in-path', 'one user of all clients'],
])('with the config "%s", %s fails', (config, args, cause) => {
  expect(() => run(config, args)).toThrow(cause);
  expect(() => run(config, args)).toThrow(Failure);
});

test("takes another machine's upstream on the port of the agent's own proxy", () => {
  const printed = run(`${LOG} ${PROXY}`, '--listen 80 --upstream http://192.0.2.1:81');
  expect(printed).toContain('server 192.0.2.1:81;');
});

test('chooses among several logs and proxies', () => {
  expect(run(`${LOG} access_log /b.log`, `${SITE} --log /b.log`)).toContain('access_log /b.log ');
  const proxies = `${PROXY}\n${PROXY.replace(':81', ':83')}`;
  expect(run(proxies, '--listen 80 --in-path 83')).toContain('server 127.0.0.1:83;');
  expect(() => run(proxies, '--listen 80 --in-path')).toThrow('several reverse proxies');
});

test("takes the agent's Unix socket where that leads to the same site", () => {
  const proxies = `${PROXY}\n${PROXY.replace('0.0.0.0:81', 'unix:/run/a.sock')}`;
  const options = '--listen 80 --in-path --upstream 127.0.0.1:82 --uid query:u --fail closed';
  expect(run(proxies, options)).toContain('server unix:/run/a.sock;');
  const twoSites = proxies.replace(':82', ':83');
  expect(() => run(twoSites, '--listen 80 --in-path')).toThrow('several reverse proxies');
});
