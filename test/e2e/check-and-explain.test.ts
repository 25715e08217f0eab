import { describe, expect, test } from 'vitest';
import { certificateAuthority } from '../support/certificates.js';
import { weir } from '../support/process.js';
import cases from '../support/rule-cases.json';
import { folderWith } from '../support/text-files.js';
import { docsPage } from '../support/tree.js';

function weirWith(files: Record<string, string>, command: string, input?: string) {
  return weir(command.split(' '), { cwd: folderWith(files), input });
}

function examplesIn(page: string) {
  const text = docsPage(page);
  return [...text.matchAll(/^```\w*\n(.*?)^```/gms)].map((match) => match[1]);
}

describe('weir check', () => {
  test('passes files that earn only warnings, and counts the zones of both configs', async () => {
    const files = {
      master: 'zone 1 requests=6000r/m',
      agent: 'zone 2 rate=1m',
      'rules.txt': '* * ALLOW 1\n* a ALLOW 2\n* b ALLOW 3',
    };
    const { status, stdout, stderr } = await weirWith(files, 'check -c master --local agent');
    expect(status).toBe(0);
    expect(stdout).toMatch(/^master: ok\nagent: ok\n.*rules.txt: ok, 3 rules\n$/);
    expect(stderr.trimEnd().split('\n')).toEqual([
      expect.stringMatching(/^master:1:1: warning: .*one request every 10 ms/),
      expect.stringMatching(/rules.txt:3:1: warning: zone 3 /),
    ]);
  });

  test('fails with the errors of every file', async () => {
    const files = {
      master: 'replica_list replicas',
      replicas: '0 a 1\n0 b 1',
      agent: 'state_dri x',
      rules: '* * DENY\n* a ALOW 0',
    };
    const { status, stdout, stderr } = await weirWith(
      files,
      'check -c master --local agent --rules rules',
    );
    expect({ status, stdout }).toEqual({ status: 1, stdout: '' });
    expect(stderr.match(/\w+:\d+:\d+/g)).toEqual(['replicas:2:1', 'agent:1:1', 'rules:2:5']);
  });

  test("reads GOST's users too", async () => {
    const files = { agent: 'gost_users users', users: 'ann' };
    expect(await weirWith(files, 'check --local agent')).toMatchObject({
      status: 1,
      stderr: expect.stringContaining('users:1:1: this line has no password'),
    });
  });

  test('opens certificates, keys and secrets, and only warns of those that are absent', async () => {
    const authority = certificateAuthority();
    const [own, other] = [authority.issue(), authority.issue()];
    const check = (key: string, secret: string) => {
      const master = `tls_cert ${own.cert} tls_key ${key} webhook http://127.0.0.1:1 secret_file=${secret}`;
      const agent = `reverse_proxy 127.0.0.1:2 127.0.0.1:3 cert=${own.cert} key=${key}
        secret_file ${secret} gost_secret_file ${secret}`;
      const files = { master, agent, 'rules.txt': '* * DENY', good: 'x'.repeat(32), empty: '' };
      return weirWith(files, 'check -c master --local agent');
    };
    expect(await check(own.key, 'good')).toMatchObject({ status: 0, stderr: '' });

    const bad = await check(other.key, 'empty');
    expect(bad.status).toBe(1);
    expect(bad.stderr.trimEnd().split('\n')).toEqual(
      [
        /^tls_key: /,
        /^secret_file: .*empty/,
        /webhook/,
        /^gost_secret_file: /,
        /^cannot use cert=/,
      ].map((line) => expect.stringMatching(line)),
    );

    const absent = await check('no.key', 'no.secret');
    expect(absent.status).toBe(0);
    expect(absent.stderr.match(/^warning: .* is missing or unreadable here/gm)).toHaveLength(5);
  });

  test.each([
    ['check -c agent', "an agent's"],
    ['check --local master', "a master's"],
    ['master agent', "an agent's"],
    ['local master', "a master's"],
  ])('weir %s says that the config is %s', async (command, whose) => {
    const files = {
      master: 'admin_port 1 main_server_port 2',
      agent: 'local_server_port 3 main_server_port 2',
    };
    expect(await weirWith(files, command)).toMatchObject({
      status: 1,
      stderr: expect.stringContaining(`this looks like ${whose} config`),
    });
  });

  test('fails when the rules that a config names are missing', async () => {
    expect(await weirWith({ master: '' }, 'check -c master')).toMatchObject({
      status: 1,
      stderr: expect.stringMatching(/^cannot read .*rules.txt: there is no such file\n$/),
    });
  });
});

describe('weir explain', () => {
  const files = { 'rules.txt': '* * DENY\n-1 * CHECK 2 1k - -', master: '' };

  test.each(cases.decisions)('answers "$name" from standard input', async ({ rules, requests }) => {
    const input = requests.map(({ uid, dst }) => `${uid}\t${dst}\r\n`).join('');
    const { stdout } = await weirWith({ r: rules.join('\n') }, 'explain --rules r --json', input);
    const answers = stdout.trimEnd().split('\n');
    expect(answers.map((line) => JSON.parse(line))).toMatchObject(requests);
  });

  test('takes -1 for a UID, and finds the rules by the config', async () => {
    const { stdout } = await weirWith(files, 'explain -c master -1 a.example');
    expect(stdout).toMatch(/^-1 a.example: allow, zone 2\n.*this user: 1 KiB a month\n/s);
  });

  test('answers the good lines, and fails with the bad ones', async () => {
    const input = `ann a.example\n\n${'u'.repeat(256)}\ta\nbob\tb\n`;
    const { status, stdout, stderr } = await weirWith(files, 'explain --rules rules.txt', input);
    expect({ status, stdout }).toEqual({ status: 1, stdout: 'bob b: deny\n  line 1: * * DENY\n' });
    expect(stderr).toMatch(/^standard input:1:1: .*tab.*\nstandard input:3:1: .*255/);
  });
});

test.each(['check', 'explain ann a', 'explain --rules r ann'])(
  'weir %s is wrong usage',
  async (command) => {
    expect((await weirWith({}, command)).status).toBe(2);
  },
);

test("the rules page's first example prints what the page shows", async () => {
  const [rules, session] = examplesIn('rules.md');
  const steps = [...session.matchAll(/^\$ weir (.*)\n([^$]*)/gm)];
  expect(steps).toHaveLength(2);
  for (const [, command, stdout] of steps) {
    expect(await weirWith({ 'rules.txt': rules }, command)).toEqual({
      status: 0,
      stdout,
      stderr: '',
    });
  }
});

test("the configuration page's first examples pass without a warning", async () => {
  const [master, agent] = examplesIn('configuration.md');
  const files = { master, agent, 'rules.txt': '* * ALLOW 1' };
  expect(await weirWith(files, 'check -c master --local agent')).toMatchObject({
    status: 0,
    stderr: '',
  });
});
