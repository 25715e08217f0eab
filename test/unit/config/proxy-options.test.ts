import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { loadAgentConfig } from '../../../shared/config/agent.js';
import { scratch } from '../../support/scratch.js';

const REVERSE = 'reverse_proxy 127.0.0.1:81 127.0.0.1:82';

function load(text: string) {
  const dir = scratch();
  writeFileSync(join(dir, 'agent.conf'), text);
  return { dir, ...loadAgentConfig(join(dir, 'agent.conf')) };
}

test('each proxy takes the common options', () => {
  const common = 'trust=10.0.0.1,fd00::/8 proxy_protocol=on uid=ip/56 connect_timeout=0.5';
  const { config, warnings } = load(`
    ${REVERSE} ${common} handshake_timeout=1 keepalive_timeout=2 stall_timeout=5m linger_timeout=3
    forward_proxy [::1]:83 ${common}
    tcp_proxy [::]:84 127.0.0.1:85 ${common} tunnel_timeout=1d`);
  const { reverseProxies, forwardProxies, tcpProxies } = config;
  const expected = { trust: ['10.0.0.1/32', 'fd00::/8'], proxyProtocol: true, ipv6PrefixBits: 56 };
  const proxies = [...reverseProxies, ...forwardProxies, ...tcpProxies];
  expect(proxies).toMatchObject([expected, expected, { ...expected, uid: undefined }]);
  expect(proxies.map(({ timeouts }) => timeouts)).toEqual([
    { connectMs: 500, handshakeMs: 1000, keepAliveMs: 2000, stallMs: 300_000, lingerMs: 3000 },
    { connectMs: 500 },
    { connectMs: 500, tunnelIdleMs: 86_400_000 },
  ]);
  expect(warnings).toEqual([]);
});

test("a Unix socket's path starts from the config's folder, and unix:80 is still a host", () => {
  const { config, dir } = load(`
    reverse_proxy unix:a.sock unix:/run/site.sock trust=unix user_header=X-User
    tcp_proxy unix:80 unix:b.sock`);
  expect(config.reverseProxies).toMatchObject([
    { listen: { path: `${dir}/a.sock` }, upstream: 'unix:/run/site.sock', userHeader: 'x-user' },
  ]);
  expect(config.tcpProxies).toMatchObject([
    { listen: { host: 'unix', port: 80 }, upstream: { path: `${dir}/b.sock` }, dst: 'localhost' },
  ]);
});

test.each([
  [`${REVERSE} proxy_protocol=on`, 'needs trust='],
  [`${REVERSE} user_header=X-User`, 'needs trust='],
  [`${REVERSE} trust=balancer`, 'not a range'],
  [`${REVERSE} trust=unix`, 'listens on unix:PATH'],
  [`${REVERSE} uid=ip/129`, 'IPv6 prefix length'],
  [`${REVERSE} stall_timeout=0`, 'above zero'],
  ['reverse_proxy unix:a 127.0.0.1:82 trust=127.0.0.1', 'add the word unix'],
  ['reverse_proxy unix: 127.0.0.1:82', 'needs a path'],
  [`reverse_proxy 127.0.0.1:81 unix:${'a'.repeat(108)}`, 'too long'],
  ['forward_proxy unix:a\nlocal_server_path ./a', 'already taken'],
  ['forward_proxy 127.0.0.1:81 users=u uid=ip/64', 'the login is the UID'],
])('%s is an error', (text, cause) => {
  expect(() => load(text)).toThrow(cause);
});

test.each([
  ['reverse_proxy [::]:81 127.0.0.1:82', 'use uid=ip/64'],
  ['tcp_proxy [::]:81 127.0.0.1:82 uid=ip', 'use uid=ip/64'],
  [`${REVERSE} uid=ip/24`, 'only IPv6'],
  [`${REVERSE} trust=0.0.0.0/0`, 'choose its own address'],
  [`${REVERSE} trust=::1 proxy_protocol=on user_header=X-User`, 'believed only if'],
  ['reverse_proxy unix:a 127.0.0.1:82', 'add trust=unix'],
])('%s gets a warning', (text, advice) => {
  expect(load(text).warnings).toEqual([expect.stringContaining(advice)]);
});
