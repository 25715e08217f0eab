import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import fc from 'fast-check';
import { afterEach, expect, test, vi } from 'vitest';
import { loadSettings } from '../../../local/library/settings.js';
import { AGENT_DIRECTIVES, loadAgentConfig } from '../../../shared/config/agent.js';
import { ConfigFile, type DirectiveTable } from '../../../shared/config/directives.js';
import {
  loadAdminAccess,
  loadMasterConfig,
  MASTER_DIRECTIVES,
} from '../../../shared/config/master.js';
import { printToolConfig } from '../../support/printed-config.js';
import { scratch } from '../../support/scratch.js';

afterEach(() => vi.unstubAllEnvs());

function setting(variables: Record<string, string>) {
  for (const [name, value] of Object.entries(variables)) vi.stubEnv(name, value);
}

function agent(text: string, variables = {}) {
  setting(variables);
  return loadAgentConfig('/weir/agent.conf', text);
}

function fileWith(text: string) {
  const file = join(scratch(), 'weir.conf');
  writeFileSync(file, text);
  return file;
}

test('variables fill values, parts of values, lists and options', () => {
  const { config, warnings } = agent(
    `main_server_address \${env:W_HOSTS}  state_dir /data/\${env:W_PORT}/
     reverse_proxy 127.0.0.1:\${env:W_PORT} \${env:W_SITE} uid=query:\${env:W_UID} # \${env:W_NONE}
     zone 1 requests=\${env:W_PORT}r/s burst=1 nodelay`,
    { W_HOSTS: '127.0.0.2:1, 127.0.0.3:2', W_PORT: '81', W_SITE: 'http://site:3', W_UID: 'u' },
  );
  expect(warnings).toEqual([]);
  expect(config).toMatchObject({
    servers: [{ port: 1 }, { port: 2 }],
    stateDir: '/data/81',
    reverseProxies: [{ listen: { port: 81 }, upstream: 'http://site:3', uid: { name: 'u' } }],
    zones: [{ number: 1 }],
  });
});

test.each([
  ['${env:W_NONE:-a}', 'a'],
  ['${env:W_EMPTY:-a}', 'a'],
  ['${env:W_SET:-a}', 'set'],
  ['"${env:W_NONE:-a b:-c}"', 'a b:-c'],
  ['a${env:W_NONE:-}${env:W_EMPTY}', 'a'],
  ['${env:toString:-a}', 'a'],
  ['$${env:W_SET}', '${env:W_SET}'],
  ['a$b$$5${', 'a$b$$5${'],
])('%s is read as %s', (written, name) => {
  const loaded = agent(`local_server_name ${written}`, { W_EMPTY: '', W_SET: 'set' });
  expect(loaded).toMatchObject({ config: { name }, warnings: [] });
});

test('a value stays one value, whatever it holds', () => {
  const parts = [
    ' ',
    '"',
    "'",
    '#',
    '//',
    '/*',
    ';',
    '$&',
    '${env:HOME}',
    'live_cut 1',
    'a=b',
    'é',
  ];
  const values = fc.array(fc.constantFrom(...parts), { minLength: 1, maxLength: 8 });
  const property = fc.property(values, (chosen) => {
    const W = chosen.join('');
    const { config } = agent('local_server_name ${env:W}\nxray x dst=${env:W} weight 2', { W });
    expect(config).toMatchObject({ name: W, xray: [{ dst: W }], liveCut: false });
  });
  fc.assert(property, { seed: 1 });
});

test('a password stays inside its part of a URL', () => {
  const W = 'a/b@c:d#e?f,g %41';
  const { serverVia } = agent('main_server_via http://ann:${env:W}@proxy:1', { W }).config;
  const [store] = loadMasterConfig(fileWith('store postgres://ann:${env:W}@a,b/db')).config.stores!;
  for (const url of [serverVia!, ...store.urls]) {
    expect(decodeURIComponent(new URL(url).password)).toBe(W);
  }
  expect(store.label).toBe('postgres://a,b/db');
});

test('a variable may choose how many values a directive has', () => {
  setting({ W: 'etcd' });
  const file = new ConfigFile('m', MASTER_DIRECTIVES, 'election ${env:W} http://a:1');
  expect(file.all('election')).toMatchObject([{ values: { URLS: ['http://a:1'] } }]);
});

test.each([
  ['weight ${env:W_NONE}', '1:8: the environment variable W_NONE is not set; export it, or write'],
  ['xray x dst=${env:W_EMPTY}', '"${env:W_EMPTY}" is empty'],
  ['state_dir ${env:W_LINES}', 'W_LINES holds a line break'],
  ['state_dir ${env:W_LONG}', 'W_LONG is longer than 4096'],
  ['state_dir ${env:W_SET', 'expected ${env:NAME} or'],
  ['state_dir ${env:W_SET-a}', 'expected ${env:NAME} or'],
  ['state_dir ${env:W_NONE:-${env:W_SET}}', 'expected ${env:NAME} or'],
  ['local_server_port ${env:W_SET}', 'the value of "${env:W_SET}" is not a port; expected a whole'],
  ['local_server_port ${env:W_NONE:-x}', '"x" is not a port'],
  ['secret_file ${env:W_SET}', 'secret_file takes the path of a file, and not the secret itself'],
  ['log_level ${env:W_SET}', 'unknown value in "${env:W_SET}"; '],
  ['local_server_port ${env:W_QUOTED}', 'the variable has quotes or spaces around its text'],
  ['local_server_port $PORT', 'for an environment variable, write ${env:PORT}'],
])('%s is an error', (text, message) => {
  setting({
    W_EMPTY: '',
    W_SET: 'set',
    W_QUOTED: '"81"',
    W_LINES: 'a\r',
    W_LONG: 'a'.repeat(5000),
  });
  expect(() => agent(text)).toThrow(message);
});

test.each([
  ['state_dir $DATA/a', '${env:DATA}', { stateDir: '/weir/$DATA/a' }],
  ['state_dir $env:DATA', '${env:DATA}', { stateDir: '/weir/$env:DATA' }],
  ['state_dir {env:DATA}', '${env:DATA}', { stateDir: '/weir/{env:DATA}' }],
  ['state_dir %DATA%/a', '${env:DATA}', { stateDir: '/weir/%DATA%/a' }],
  ['state_dir ${data}', '${env:data}', { stateDir: '/weir/${data}' }],
  ['main_server_via http://a:$ECRET@b:1', '${env:NAME}', { serverVia: 'http://a:$ECRET@b:1' }],
])('%s keeps its meaning, and gets a hint', (text, advice, config) => {
  const loaded = agent(text, { DATA: 'other' });
  expect(loaded).toMatchObject({ config, warnings: [expect.stringContaining(`write ${advice}`)] });
  expect(loaded.warnings[0]).not.toContain('ECRET');
});

test("no value or option of any directive repeats a variable's value when it refuses it", () => {
  const secrets = ['hunter', '"hunter', '1,hunter', 'a:hunter', 'hunter/1', '~/hunter', 'hunter:1'];
  let refusals = 0;
  for (const table of [MASTER_DIRECTIVES, AGENT_DIRECTIVES] as DirectiveTable[]) {
    const text = Object.entries(table).map(([name, { values, options = {} }]) => {
      const withValues = Object.keys(options).filter((key) => key !== 'nodelay');
      const words = [...Object.keys(values).map(() => ''), ...withValues.map((key) => `${key}=`)];
      return [name, ...words.map((start) => `${start}\${env:W}`)].join(' ');
    });
    for (const W of [...secrets, 'http://a:hunter@b:x/', 'https://a/hunter?hunter']) {
      setting({ W });
      const errors = text.flatMap((line) => new ConfigFile('f', table, line).errors.lines());
      expect(errors.filter((line) => /hunter/i.test(line))).toEqual([]);
      refusals += errors.length;
    }
  }
  expect(refusals).toBeGreaterThan(500);
});

test('a command needs only the variables that lead it to the master', () => {
  const file = fileWith('admin_port ${env:W_PORT}\nwebhook ${env:W_NONE}');
  expect(() => loadAdminAccess(file)).toThrow('W_PORT is not set');
  setting({ W_PORT: '81' });
  expect(loadAdminAccess(file)).toMatchObject({ admin: { port: 81 }, hasErrors: false });
});

test("a command takes no default for a variable that the daemon's unit sets", () => {
  const file = fileWith('db_prefix ${env:W_DATA:-db/}');
  writeFileSync(`${file}.env`, 'W_DATA=/var/lib/weir/\n');
  expect(() => loadMasterConfig(file)).toThrow(`set -a; . ${file}.env`);
  expect(() => loadAdminAccess(file)).toThrow('W_DATA is not set');
});

test('a systemd unit names the variables, and holds no secret', () => {
  const file = fileWith('state_dir /var/lib/weir/ main_server_via ${env:W_VIA:-http://a:1}');
  const unit = () => printToolConfig('systemd', '--local', file);
  expect(unit()).toContain(`\nEnvironmentFile=-${file}.env\n`);
  setting({ W_VIA: 'http://a:hunter@b:1' });
  expect(unit()).toContain(`\nEnvironmentFile=${file}.env\n`);
  expect(unit()).toContain('# Set W_VIA in this file');
  expect(unit()).not.toContain('hunter');
});

test.each(['${env:HOME}', '$${env:HOME}'])("the library's setting %s is plain text", (name) => {
  expect(loadSettings({ local_server_name: name }).config.name).toBe(name);
});
