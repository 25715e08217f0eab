import { writeFileSync } from 'node:fs';
import { SocksClient } from 'socks';
import { describe, expect, test } from 'vitest';
import { loadAgentConfig } from '../../../shared/config/agent.js';
import { ask } from '../../support/http-client.js';
import { until } from '../../support/wait.js';
import { startSite } from '../../support/wire.js';
import { fileWith, forwardProxy } from './setup.js';

const LOGINS = {
  async HTTP(port: number, site: number, name: string, password: string) {
    const headers = { 'Proxy-Authorization': `Basic ${btoa(`${name}:${password}`)}` };
    return (await ask(port, `http://127.0.0.1:${site}/`, { headers })).status === 200;
  },
  SOCKS5: (port: number, site: number, userId: string, password: string) =>
    SocksClient.createConnection({
      command: 'connect',
      proxy: { type: 5, host: '127.0.0.1', port, userId, password },
      destination: { host: '127.0.0.1', port: site },
    }).then(
      ({ socket }) => !!socket.destroy(),
      () => false,
    ),
};

describe.each(Object.entries(LOGINS))('over %s', (_, logIn) => {
  async function start(trust: string, usersFile?: string) {
    const trustSecretFile = fileWith('s3cret\r\n');
    const proxy = await forwardProxy({ trust: [trust], trustSecretFile, usersFile });
    const site = await startSite();
    const uidFor = async (name: string, password: string) =>
      (await logIn(proxy.port, site, name, password)) ? proxy.gate.requests.at(-1)!.uid : 'refused';
    return { ...proxy, uidFor, trustSecretFile };
  }

  test('a trusted proxy names any user, and passwords still work', async () => {
    const { uidFor } = await start('127.0.0.1/32', fileWith('ann one'));
    expect(await uidFor('bob', 's3cret')).toBe('bob');
    expect(await uidFor('-', 's3cret')).toBe('127.0.0.1');
    expect(await uidFor('ann', 'one')).toBe('ann');
    expect(await uidFor('bob', 'one')).toBe('refused');
  });

  test.each([undefined, 'ann one'])('the secret is no use to others (users: %s)', async (users) => {
    const { uidFor, gate } = await start('127.0.0.2/32', users && fileWith(users));
    expect([await uidFor('ann', 's3cret'), gate.requests]).toEqual(['refused', []]);
  });

  test('a new secret replaces the old one, and a wrong one is logged but not shown', async () => {
    const { uidFor, trustSecretFile, logged } = await start('127.0.0.1/32');
    writeFileSync(trustSecretFile, 'fresh');
    await until('the reload', () => logged().includes('reloaded'));
    expect([await uidFor('a', 'fresh'), await uidFor('a', 's3cret')]).toEqual(['a', 'refused']);
    expect(logged()).toContain('has the wrong secret');
    expect(logged()).not.toContain('s3cret');
  });
});

test('a secret needs trust=, and with it no users file is needed beyond loopback', () => {
  const load = (more: string) =>
    loadAgentConfig('f', `forward_proxy 0.0.0.0:1 trust_secret_file=s ${more}`);
  expect(() => load('')).toThrow('needs trust=');
  expect(load('trust=10.0.0.1').warnings).toEqual([]);
});
