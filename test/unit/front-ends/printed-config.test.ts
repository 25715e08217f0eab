import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test, vi } from 'vitest';
import { loadAgentConfig } from '../../../shared/config/agent.js';
import { lintBothSetUps } from '../../../shared/config/own-listeners.js';
import { scratch } from '../../support/scratch.js';
import { printToolConfig } from '../../support/printed-config.js';

const PROXY = 'reverse_proxy 127.0.0.1:81 a:1 trust=127.0.0.1';
const PARENT = 'forward_proxy 127.0.0.1:81 trust=127.0.0.1';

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
  [
    'caddy --site a --upstream localhost:81',
    'access_log a tcp_proxy 127.0.0.1:81 a:1',
    'would count twice',
  ],
  ['caddy --site a --in-path', 'reverse_proxy 127.0.0.1:81 a:1', 'one user of all clients'],
  ['caddy --site a --in-path --upstream b:1', PROXY, 'reverse_proxy LISTEN http://b:1'],
  ['caddy --site a --in-path --uid query:u', PROXY, 'give it uid=query:u'],
  ['caddy --site a --in-path --dst host+path', PROXY, 'give its proxy dst=host+path'],
  ['caddy --site a --in-path --root /srv', PROXY, 'with no quota'],
  ['caddy --site a --in-path', `${PROXY} proxy_protocol=on`, 'sends no PROXY header'],
  ['caddy --site http://:81 --in-path', PROXY, 'clients need another port'],
  [
    'caddy --site http://a --in-path',
    'reverse_proxy 127.0.0.1:81 127.0.0.1:80 uid=basic',
    'another port',
  ],
  ['haproxy --listen 80', '', 'needs a line such as'],
  ['haproxy --listen 80', `${PROXY} tcp_proxy 127.0.0.1:82 a:1`, 'several proxies'],
  ['haproxy --listen 80', 'tcp_proxy 127.0.0.1:82 a:1', 'trust=127.0.0.1 proxy_protocol=on'],
  ['haproxy --listen 80 --uid basic', 'tcp_proxy 127.0.0.1:82 a:1', 'reads no HTTP'],
  ['haproxy --listen 80 --cert $a', PROXY, 'HAProxy would not take'],
  ['squid --in-path', 'forward_proxy 127.0.0.1:81', 'give the forward_proxy trust=127.0.0.1'],
  ['squid --in-path --uid login', PARENT, 'give it trust_secret_file'],
  ['squid --in-path', `${PARENT} trust_secret_file=secret`, 'Squid cannot send the secret'],
  ['squid --in-path --fail open', PARENT, 'could never be counted'],
  ['gost --in-path', PARENT, 'give it trust_secret_file'],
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
  ['reverse_proxy 127.0.0.1:81 a:1 dst_header=X-Dst', 'dst_header= needs trust='],
  ['shadowsocks /run/manager.sock', 'polled over UDP'],
  ['shadowsocks 127.0.0.1:8839\nshadowsocks 127.0.0.1:8839 dst=b', 'already polled'],
])('the config "%s" is refused', (config, message) => {
  expect(() => loadAgentConfig(configFile(config))).toThrow(message);
});

test.each([
  'reverse_proxy 0.0.0.0:80 localhost:81 tcp_proxy 127.0.0.1:81 a:1',
  'tcp_proxy 0.0.0.0:80 unix:a.sock reverse_proxy unix:a.sock a:1 uid=query:u',
  'forward_proxy 127.0.0.1:80 via=socks5://127.0.0.1:81 forward_proxy 127.0.0.1:81',
])('the config "%s" counts twice, and gets a warning', (config) => {
  expect(loadAgentConfig(configFile(config)).warnings).toEqual([
    expect.stringContaining('every byte would count twice'),
  ]);
});

test('a log beside a proxy in the path gets a warning from weir config and weir check', () => {
  const warn = vi.spyOn(console, 'error').mockImplementation(() => {});
  onTestFinished(() => warn.mockRestore());
  const warnings = (config: string) => {
    const file = configFile(config);
    printToolConfig('caddy', '--site', 'a', '--in-path', '--local', file);
    return [...warn.mock.calls.splice(0).flat(), ...lintBothSetUps(loadAgentConfig(file).config)];
  };
  expect(warnings(PROXY)).toEqual([]);
  expect(warnings(`${PROXY} access_log a`)).toEqual(
    Array(2).fill(expect.stringContaining('twice')),
  );
});

test.each([
  ['unix:/run/files.sock', [expect.stringContaining('leaves /run/files.sock behind')]],
  ['127.0.0.1:82', []],
])("nginx's files on %s get a warning only of a socket that may stay", (upstream, warnings) => {
  const warn = vi.spyOn(console, 'error').mockImplementation(() => {});
  onTestFinished(() => warn.mockRestore());
  const file = configFile(`reverse_proxy 127.0.0.1:81 ${upstream} trust=127.0.0.1`);
  printToolConfig('nginx', '--listen', '80', '--in-path', '--root', '/srv', '--local', file);
  expect(warn.mock.calls.flat()).toEqual(warnings);
});
