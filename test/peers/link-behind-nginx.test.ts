import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { MIB } from '../../shared/bytes.js';
import { loadCredentials } from '../../shared/link/credentials.js';
import { certificateAuthority } from '../support/certificates.js';
import { linkRelay } from '../support/link-relay.js';
import { dial, linkServer, SECRET } from '../support/links.js';
import { freePort } from '../support/ports.js';
import { describeWith, findProgram } from '../support/programs.js';
import { scratch } from '../support/scratch.js';
import { docsPage } from '../support/tree.js';
import { until } from '../support/wait.js';

const MANUAL = docsPage('guides/filtered-networks.md');
const PATH = /main_server_path (\S+)/.exec(MANUAL)![1];

/** Runs the manual's server block, changed by `edit`, and gives a way to dial through it. */
async function behindNginx(masterPort: number, edit = (block: string) => block) {
  const dir = scratch();
  const port = await freePort();
  const { ca, issue } = certificateAuthority();
  const { cert, key } = issue();
  const block = edit(/```nginx([^`]+)/.exec(MANUAL)![1])
    .replace(':8005', `:${masterPort}`)
    .replace('listen 443', `listen 127.0.0.1:${port}`)
    .replace('/etc/ssl/site.crt', cert)
    .replace('/etc/ssl/site.key', key)
    .replace('/var/www/html', dir);
  const temporary = ['client_body', 'proxy', 'fastcgi', 'uwsgi', 'scgi'].map(
    (kind) => `${kind}_temp_path ${kind};`,
  );
  writeFileSync(
    join(dir, 'nginx.conf'),
    `daemon off; master_process off; pid pid; events {}
     http { access_log off; ${temporary.join(' ')} ${block} }`,
  );
  const nginx = spawn(findProgram('nginx')!, ['-p', dir, '-c', 'nginx.conf', '-e', 'error.log']);
  const exited = once(nginx, 'exit');
  onTestFinished(async () => void (nginx.kill('SIGKILL'), await exited));
  // nginx writes it once it listens.
  await until('nginx', () => readFileSync(join(dir, 'pid'), 'utf8'));
  writeFileSync(join(dir, 'index.html'), 'an ordinary site');
  return (secret = SECRET, path = PATH) =>
    dial(port, { ...loadCredentials({ tls: { ca } }), secret, path });
}

describeWith(['nginx', 'openssl'], 'the link behind nginx', () => {
  test('carries the greeting, large messages and close reasons', async () => {
    const server = await linkServer({ secret: SECRET });
    const call = await behindNginx(server.port);
    await expect(call(Buffer.from('a guess'))).rejects.toThrow(/wrong secret/);
    const agent = await call();
    const text = 'x'.repeat(3 * MIB);
    agent.channel.send({ text });
    await until('the message', () => server.ends[0].heard[0] === text);
    server.ends[0].channel.send({ text });
    await server.close();
    expect(await agent.ending()).toBe('the server is stopping');
    expect(agent.heard.map((heard) => heard.length)).toEqual([5, text.length]);
    await expect(call()).rejects.toThrow('a proxy in front of it answered HTTP 502');
  });

  test('shows only the site on another path, and nothing on the hop behind nginx', async () => {
    const server = await linkServer({ secret: SECRET });
    const relay = await linkRelay(server.port);
    const call = await behindNginx(relay.port);
    await expect(call(SECRET, '/')).rejects.toThrow(/HTTP 200.*main_server_path/);
    (await call()).channel.send({ text: 'about ann' });
    await server.ends[0].hears('about ann');
    expect(relay.seen()).toContain('nonce');
    expect(relay.seen()).not.toMatch(/about ann|edge-1/);
  });

  test('says so when nginx drops the upgrade', async () => {
    const server = await linkServer({ secret: SECRET });
    const call = await behindNginx(server.port, (block) => block.replace(/.*Upgrade.*/, ''));
    await expect(call()).rejects.toThrow(/HTTP 404.*passes no WebSocket/);
  });
});
