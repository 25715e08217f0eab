import { closeSync, existsSync, openSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, onTestFinished, test } from 'vitest';
import { sharedCluster } from '../support/cluster.js';
import { clockAt } from '../support/date.js';
import { freePort } from '../support/ports.js';
import { weir } from '../support/process.js';

const CROWD = 600;
const ODD_UID = '=1+1,"x"\u001b[2J';

const shared = sharedCluster(async (fleet) => {
  const master = await fleet.master({
    rules: '* * CHECK 0 1h - - -\n* *.example MIXED 0 1h 1k - - 1m - -',
    nodeArgs: clockAt('2026-12-10T12:00:00Z'),
  });
  const agent = await fleet.agent(master, { name: 'edge-1' });
  const crowd = Array.from({ length: CROWD }, (_, i) => ({ uid: `u${i}`, dst: 'other', down: 1 }));
  await fetch(`${agent.url}/usage`, { method: 'POST', body: JSON.stringify(crowd) });
  await agent.use(ODD_UID, 1024);
  await agent.use('ann', 500, { up: 12 });
  await master.usedOnce(512, 'ann', '*.example');
  return { master };
});

describe('weir usage', () => {
  const usage = async (...args: string[]) => (await shared.master.cli('usage', ...args)).stdout;

  test('as JSON has the shape that scripts depend on', async () => {
    expect(JSON.parse(await usage('--uid', 'ann', '--json'))).toMatchObject([
      {
        unit: '*.example',
        uid: 'ann',
        month: { used: 512, limit: 1024, resets_at: '2027-01-01T00:00:00Z' },
        day: { used: 512, limit: null, resets_at: '2026-12-11T00:00:00Z' },
        quarter: { used: 512, limit: null, resets_at: '2026-12-10T12:15:00Z' },
      },
    ]);
  });

  test('lists each counter once, over several pages, with null for a total', async () => {
    const rows: { unit: string; uid: string | null }[] = JSON.parse(await usage('--json'));
    expect(rows).toHaveLength(CROWD + 4);
    expect(new Set(rows.map(({ unit, uid }) => `${unit} ${uid}`)).size).toBe(CROWD + 4);
    expect(rows.filter(({ uid }) => uid === null)).toMatchObject([
      { unit: '*', month: { used: CROWD } },
      { unit: '*.example', month: { used: 1536 } },
    ]);
  });

  test('as a table shows limits, and nothing that a terminal would act on', async () => {
    const lines = (await usage('--unit', '*.EXAMPLE')).trimEnd().split('\n');
    expect(lines.map((line) => line.split(/ {2,}/).slice(0, 3))).toEqual([
      ['UNIT', 'UID', 'MONTH'],
      ['*.example', '(total)', '1.5 KiB of 1 MiB'],
      ['*.example', '=1+1,"x"\\u{1b}[2J', '1 KiB of 1 KiB, spent'],
      ['*.example', 'ann', '512 B of 1 KiB'],
    ]);
  });

  test('as CSV has one head, and keeps a formula as text', async () => {
    const lines = (await usage('--csv')).trimEnd().split('\r\n');
    expect(lines).toHaveLength(1 + CROWD + 4);
    expect(lines[0]).toMatch(/^unit,uid,month_used,month_limit,month_resets_at,day_used,/);
    expect(lines[3]).toContain(`*.example,"'=1+1,""x""\u001b[2J",1024,1024,2027-01-01T00:00:00Z`);
  });

  test('of an unknown user is empty', async () => {
    expect(await usage('--uid', 'nobody', '--json')).toBe('[]\n');
  });
});

test('weir status names the role, the rules and the agents, also of a remote master', async () => {
  const { master } = shared;
  const remote = ['--url', master.url, '--token-file', join(master.dbDir, 'admin.token')];
  const status = JSON.parse((await weir(['status', '--json', ...remote])).stdout);
  expect(status).toMatchObject({
    role: 'master',
    rules: { count: 2, file: master.rulesFile },
    last_reload_error: null,
    agents: [{ name: 'edge-1', linked: true }],
    replicas: [],
  });
  const { stdout } = await master.cli('status');
  for (const fact of ['master', status.rules.digest, 'edge-1: linked'])
    expect(stdout).toContain(fact);
});

test('the admin API answers 401 without its token, and /healthz needs none', async () => {
  const { url, token } = shared.master;
  for (const route of ['GET status', 'GET usage', 'POST reload', 'GET unknown']) {
    const [method, path] = route.split(' ');
    for (const authorization of ['', 'Bearer', `Bearer ${token}x`, `Basic ${token}`]) {
      const response = await fetch(`${url}/api/${path}`, { method, headers: { authorization } });
      expect([response.status, response.headers.get('www-authenticate')]).toEqual([401, 'Bearer']);
    }
  }
  expect((await fetch(`${url}/healthz`)).status).toBe(200);
  expect(shared.master.child.output).not.toContain(token);
});

test('help marks the options that are required, also those of a subcommand', async () => {
  const { stdout } = await weir(['token', 'add', '--help']);
  expect(stdout.match(/\(required\)/g)).toHaveLength(1);
  expect(stdout).toMatch(/--role <role>[^-]+\(required\)/);
});

describe('the exit status', () => {
  test.each(['--help', '--version'])('is 0 for %s', async (flag) => {
    expect(await weir([flag])).toMatchObject({ status: 0, stderr: '' });
  });

  test.each(['', 'usgae', 'status --colour', 'usage --json --csv', 'master one two'])(
    'is 2 for "weir %s"',
    async (line) => {
      const { status, stdout, stderr } = await weir(line.split(' ').filter(Boolean));
      expect([status, stdout, stderr]).toEqual([2, '', expect.stringMatching(/error|Usage/)]);
    },
  );

  test.runIf(existsSync('/dev/full'))('is 1, with one line, when the disk is full', async () => {
    const full = openSync('/dev/full', 'w');
    onTestFinished(() => closeSync(full));
    const args = ['usage', '--csv', '-c', shared.master.configFile];
    expect(await weir(args, { stdio: ['ignore', full, 'pipe'] })).toMatchObject({
      status: 1,
      stderr: expect.stringMatching(/^cannot write the output.*no space left.*\n$/),
    });
  });

  test('is 1, with one line, for a failure', async () => {
    const { master, fleet } = shared;
    const [absent, wrong] = ['absent.conf', 'wrong.token'].map((name) => join(fleet.dir, name));
    writeFileSync(wrong, 'wrong');
    const nobody = `http://127.0.0.1:${await freePort()}`;
    for (const [args, cause] of [
      [['master', absent], 'absent.conf'],
      [['local', absent], 'absent.conf'],
      [['status', '--url', master.url, '--token-file', wrong], 'token is missing or wrong'],
      [['reload', '--url', nobody, '--token-file', wrong], 'is it running?'],
    ] as [string[], string][]) {
      const { status, stderr } = await weir(args);
      expect([status, stderr.split('\n')]).toEqual([1, [expect.stringContaining(cause), '']]);
    }
  });
});
