import { once } from 'node:events';
import { connect } from 'node:net';
import { hashSync } from 'bcryptjs';
import { expect, onTestFinished, test, vi } from 'vitest';
import { startSite } from '../../support/wire.js';
import { fileWith, forwardProxy, reverseProxy } from './setup.js';

const usersFile = () => fileWith(`ann right\nbob ${hashSync('right', 4)}\n`);
const basic = (login: string) => `Basic ${Buffer.from(login).toString('base64')}`;

const failuresIn = (text: string) =>
  text
    .split('\n')
    .filter((line) => line.includes('failed login'))
    .map((line) => JSON.parse(line));

async function send(port: number, bytes: string | Buffer) {
  const socket = connect(port, '127.0.0.1').resume();
  socket.write(bytes);
  await once(socket, 'close');
}

test('the forward proxy counts and logs failed logins over HTTP and SOCKS5', async () => {
  const { port, logged, metrics } = await forwardProxy({ usersFile: usersFile() });
  const head = `CONNECT 127.0.0.1:${await startSite()} HTTP/1.1\r\nHost: a\r\n`;
  await send(port, `${head}\r\n`);
  await send(port, `${head}Proxy-Authorization: ${basic('bob:hunter2')}\r\n\r\n`);
  await send(port, Buffer.from('\x05\x01\x02\x01\x04e\n"e\x07hunter2'));
  expect(failuresIn(logged())).toMatchObject([
    { user: 'bob', client: '127.0.0.1', reason: 'wrong-password' },
    { user: 'e\n"e', client: '127.0.0.1', reason: 'unknown-user' },
  ]);
  expect(logged()).not.toContain('hunter2');
  const text = await metrics.metrics();
  for (const reason of ['wrong-password', 'unknown-user']) {
    expect(text).toContain(`{front_end="forward_proxy 127.0.0.1:${port}",reason="${reason}"} 1\n`);
  }
});

test('the reverse proxy counts every failed login, and logs a sample', async () => {
  const { port, logged, metrics } = await reverseProxy(await startSite(), {
    usersFile: usersFile(),
  });
  const logIn = async (login: string) => {
    const headers = { authorization: basic(login) };
    await (await fetch(`http://127.0.0.1:${port}/`, { headers })).text();
  };
  for (const login of ['ann:right', ':', 'ann:a', 'ann:b']) await logIn(login);
  expect(failuresIn(logged())).toMatchObject([{ user: 'ann' }]);
  for (let i = 0; i < 30; i++) await logIn(`guess${i}:a`);
  expect(failuresIn(logged())).toHaveLength(20);
  expect(await metrics.metrics()).toMatch(/unknown-user"} 30\n.*wrong-password"} 2\n/);

  const now = performance.now.bind(performance);
  const later = vi.spyOn(performance, 'now').mockImplementation(() => now() + 60_000);
  onTestFinished(() => later.mockRestore());
  await logIn('ann:c');
  expect(failuresIn(logged()).at(-1)).toMatchObject({ user: 'ann', unlogged: 11 });
});
