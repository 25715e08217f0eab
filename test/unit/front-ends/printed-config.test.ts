import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { loadAgentConfig } from '../../../shared/config/agent.js';
import { scratch } from '../../support/scratch.js';
import { printToolConfig } from '../../support/printed-config.js';

function configFile(text: string) {
  const dir = scratch();
  writeFileSync(join(dir, 'secret'), 'a&b c\n');
  writeFileSync(join(dir, 'agent.conf'), text);
  return join(dir, 'agent.conf');
}

test.each([
  ['squid', '', 'such as "access_log /var/log/squid/weir.log"'],
  ['squid', 'access_log "a b"', 'Squid takes no space'],
  ['caddy --part global', 'access_log {x}', 'Caddy would not take a brace'],
  ['caddy --site a.example', 'access_log a', 'give --site with --upstream or --root'],
  [
    'caddy --site a --upstream localhost:81',
    'access_log a reverse_proxy 127.0.0.1:81 a:1',
    'would count twice',
  ],
  ['gost', 'local_server_path a.sock', 'GOST cannot reach a Unix socket'],
  ['gost --listen 192.0.2.1:1080', '', 'open relay'],
  ['gost', 'gost_secret_file missing', 'gost_secret_file: '],
])('weir config %s refuses "%s"', (args, config, message) => {
  expect(() => printToolConfig(...args.split(' '), '--local', configFile(config))).toThrow(message);
});

test("GOST's URLs carry the secret and the instance, and its name stays text", () => {
  const file = configFile('gost_secret_file secret\ngost_users users');
  const yaml = printToolConfig('gost', '--local', file, '--instance', 'two', '--service', 'a: "b"');
  expect(yaml).toContain('- name: "a: \\"b\\""');
  expect(yaml.match(/(?<=12000\/gost\/)[^"]+/g)).toEqual([
    'auther?secret=a%26b%20c',
    'bypass?secret=a%26b%20c',
    'limiter?secret=a%26b%20c',
    'observer?secret=a%26b%20c&instance=two',
  ]);
});

test.each([
  ['shadowsocks /run/manager.sock', 'polled over UDP'],
  ['shadowsocks 127.0.0.1:8839\nshadowsocks 127.0.0.1:8839 dst=b', 'already polled'],
])('the config "%s" is refused', (config, message) => {
  expect(() => loadAgentConfig(configFile(config))).toThrow(message);
});
