import { once } from 'node:events';
import { mkdirSync, readdirSync } from 'node:fs';
import { createServer } from 'node:net';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { MIB } from '../../shared/bytes.js';
import { TEST_CLOCK_ENV } from '../support/date.js';
import { freePort } from '../support/ports.js';
import { Child, run, weir, WEIR } from '../support/process.js';
import { describeWith } from '../support/programs.js';
import { scratch } from '../support/scratch.js';
import { until } from '../support/wait.js';

function spawnDemo(firstPort = 0) {
  // The printed commands have to survive such a name.
  const tmp = join(scratch(), "it's temporary");
  mkdirSync(tmp);
  const env = { ...TEST_CLOCK_ENV, TMPDIR: tmp };
  const demo = new Child(process.execPath, [WEIR, 'demo', '--first-port', `${firstPort}`], { env });
  onTestFinished(async () => void (await demo.kill('SIGTERM')));
  return { demo, files: () => readdirSync(tmp, { recursive: true }) as string[] };
}

async function startDemo(firstPort?: number) {
  const { demo, files } = spawnDemo(firstPort);
  await until('the guide', () => !demo.running || demo.stdout.includes('Ctrl-C'), 60_000);
  expect(demo.stderr).toBe('');
  const origins = [...new Set(demo.stdout.match(/http:\/\/127\.0\.0\.1:\d+/g))];
  const answers = (origin: string) => fetch(origin).then(Boolean, () => false);
  const listening = async () => (await Promise.all(origins.map(answers))).filter(Boolean).length;
  return { demo, files, listening };
}

describeWith(['curl'], 'the printed guide', () => {
  test('works line by line, and Ctrl-C leaves nothing', async () => {
    const { demo, files, listening } = await startDemo();
    const [, origin, token] = /(http:\S+)\/#token=(\S+)/.exec(demo.stdout)!;
    const headers = { authorization: `Bearer ${token}` };
    const used = async (uid: string) => {
      const { items } = await (await fetch(`${origin}/api/usage?uid=${uid}`, { headers })).json();
      return items[0].month.used;
    };
    await until('sample traffic', async () => (await used('dave')) >= 5 * MIB && used('erin'));

    const results = [];
    for (const line of demo.stdout.match(/^ {5}.*/gm)!) results.push(await run('sh', ['-c', line]));
    expect(results).toMatchObject([
      { status: 0, stdout: expect.stringMatching(/agent-1: linked[^]*agent-2: linked/) },
      { status: 0, stdout: expect.stringMatching(/carol +2 MiB of 2 MiB, spent/) },
      { status: 0, stdout: `${6 * MIB} bytes\n` },
      { status: 18, stdout: `${4 * MIB} bytes\n` },
      { status: 0, stdout: expect.stringContaining('Your monthly quota of 10 MiB is used up') },
      { status: 0, stdout: expect.stringMatching(/zoe: active[^]*http:\/\/127.0.0.1:\d+\/\S+/) },
      { status: 0, stdout: `${5 * MIB} bytes\n` },
      { status: 18, stdout: `${3 * MIB} bytes\n` },
      { status: 0, stdout: expect.stringMatching(/8 MiB.* used up/) },
      { status: 0, stdout: expect.stringContaining('8 MiB of 13 MiB') },
      { status: 0, stdout: `${5 * MIB} bytes\n` },
    ]);
    expect(await used('ann')).toBe(10 * MIB);
    const { items } = await (await fetch(`${origin}/api/accounts`, { headers })).json();
    expect(Object.fromEntries(items.map(({ name, state }) => [name, state]))).toMatchObject({
      bob: 'active',
      grace: 'spent',
      heidi: 'suspended',
      ivan: 'expired',
    });

    expect(await listening()).toBe(3);
    expect(await demo.kill('SIGINT')).toBe(0);
    expect([demo.stderr, files(), await listening()]).toEqual(['', [], 0]);
  });
});

test('it avoids a port in use, and leaves nothing when killed outright', async () => {
  const port = await freePort();
  const squatter = createServer().listen(port, '127.0.0.1');
  await once(squatter, 'listening');
  onTestFinished(() => void squatter.close());
  const { demo, files, listening } = await startDemo(port);
  expect(demo.stdout).not.toContain(`:${port}/`);
  expect(await listening()).toBe(3);

  await demo.kill('SIGKILL');
  await until('the daemons to end', async () => (await listening()) === 0);
  expect(files()).toEqual([]);
});

test('Ctrl-C during the start leaves nothing', async () => {
  const { demo, files } = spawnDemo();
  await until('its configs', () => files().some((file) => file.endsWith('agent-2.conf')));
  expect(await demo.kill('SIGINT')).toBe(0);
  expect([demo.stderr, files()]).toEqual(['', []]);
});

test('without a temporary folder it says so', async () => {
  const env = { ...process.env, TMPDIR: join(scratch(), 'absent') };
  const { status, stderr } = await weir(['demo', '--first-port', '0'], { env });
  expect([status, stderr]).toEqual([1, expect.stringMatching(/^cannot make a temporary .*\n$/)]);
});
