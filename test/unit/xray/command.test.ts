import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { parse } from 'jsonc-parser';
import { expect, test } from 'vitest';
import { gapsOf } from '../../../local/front-ends/xray/gaps.js';
import { readSettings } from '../../../local/front-ends/xray/settings.js';
import { run, weir } from '../../support/process.js';
import { scratch } from '../../support/scratch.js';
import { ROOT } from '../../support/tree.js';

const read = (json: string | object) =>
  readSettings(
    { file: 'c.json', dst: 'xray' },
    typeof json === 'string' ? json : JSON.stringify(json),
  );

const BARE = `{
  # Both "kinds" of comment stay.
  "Inbounds": [ // The first inbound.
    { "port": 20443, "protocol": "trojan",
      "settings": { "clients": [{ "password": "a#b//c", "Email": "ann", "level": 2 }] } }
  ],
  "policy": null, /* # */
  "outbounds": [{ "protocol": "freedom" }],
  "routing": { "rules": [{ "type": "field", "domain": ["a.example"], "outboundTag": "x" }] }
}`;

test('check names what is missing, and passes once the printed additions are made', async () => {
  const dir = scratch();
  const [file, conf] = [join(dir, 'config.json'), join(dir, 'agent.conf')];
  writeFileSync(file, BARE);
  writeFileSync(
    conf,
    `main_server_port 20001\nlocal_server_port 20002\nxray config.json
    reverse_proxy 127.0.0.1:20004 http://127.0.0.1:20005 trust=127.0.0.1
    reverse_proxy 127.0.0.1:20006 http://127.0.0.1:20005`,
  );
  const config = (...more: string[]) =>
    weir(['config', 'xray', '--local', conf, '--api', '127.0.0.1:20003', ...more]);
  const [before, part, whole] = await Promise.all([
    weir(['check', '--local', conf]),
    config(),
    config('--whole'),
  ]);
  expect(before.status).toBe(1);
  for (const word of [
    'StatsService',
    'HandlerService',
    '"stats"',
    'level 2',
    'inbounds[0] has no "tag"',
  ]) {
    expect(before.stderr).toContain(word);
  }
  const rules = [
    { type: 'field', inboundTag: ['weir-api'], outboundTag: 'api' },
    { type: 'field', port: '20003,20002,20001,20004', outboundTag: 'weir-block' },
  ];
  expect(parse(part.stdout).routing.rules).toEqual(rules);
  expect(part.stdout).toContain('// In inbounds[0], add "tag": "weir-inbound-0"');
  expect(parse(whole.stdout).routing.rules.slice(0, -1)).toEqual(rules);
  expect(whole.stdout).toContain('// Both "kinds" of comment stay.');
  expect(read(whole.stdout).users.get('ann')!.get('weir-inbound-0')!.secret).toBe('a#b//c');

  writeFileSync(file, whole.stdout);
  const [after, again] = await Promise.all([weir(['check', '--local', conf]), config('--whole')]);
  expect(after).toMatchObject({ status: 0, stderr: '' });
  expect(again.stdout).toBe(whole.stdout);
});

test.each([
  [{ api: { listen: ':20003' } }, { host: '0.0.0.0', port: 20003 }],
  [{ api: { listen: '/run/api.sock' } }, { path: '/run/api.sock' }],
  [
    {
      api: { tag: 'a' },
      inbounds: [
        { tag: 'other', port: 1 },
        { tag: 'b', listen: '::1', port: '20003' },
      ],
      routing: { rules: [{ inboundTag: 'c,b', outboundTag: 'a' }] },
    },
    { host: '::1', port: 20003 },
  ],
  // Without the rule, the inbound would pass each call on to itself.
  [{ api: { tag: 'api' }, inbounds: [{ tag: 'api', port: 20003 }] }, undefined],
])('the address of the API in %j', (json, address) => expect(read(json).api).toEqual(address));

const inbound = (protocol: string, settings: object) => ({
  inbounds: [{ tag: 't', protocol, settings }],
});

test.each([
  [inbound('vless', { users: [{ id: 'a' }] }), 'error', '1 user with no "email"'],
  [inbound('socks', {}), 'warning', 'cannot be taken out'],
  [inbound('shadowsocks', { password: 'p', email: 'a' }), 'warning', 'no list of "clients"'],
  [{ api: { listen: '0.0.0.0:20003' } }, 'warning', 'has no password'],
  [{ api: { listen: '@abstract' } }, 'error', 'neither host:port'],
  [{ log: { access: './access.log' } }, 'error', 'not the whole path'],
  [{ log: { access: '/a', loglevel: 'none' } }, 'error', 'turns it off'],
  [{ log: { access: '/a', maskAddress: 'half' } }, 'error', 'hides'],
])('%j gives a %s', (json, severity, words) => {
  const gaps = gapsOf(read(json), { liveCut: true });
  expect(gaps.find(({ sentence }) => sentence.includes(words))?.severity).toBe(severity);
});

test.each([
  ['', 'c.json:1:1: this is not valid JSON (value expected)'],
  ['{\n "id": secret }', 'c.json:2:8: this is not valid JSON (invalid symbol)'],
  ['[]', 'c.json: expected a JSON object'],
  ['{"services": {}}', "c.json: this is V2Ray's jsonv5 format; Weir reads only its usual JSON"],
  [
    '{"inbounds": [{"settings": {"clients": ["secret"]}}]}',
    'c.json: inbounds.0.settings.clients.0 should be of the type Object',
  ],
])('%j is refused, and no secret is quoted', (source, message) => {
  expect(() => read(source)).toThrow(expect.objectContaining({ message }));
});

test('the Vision flow is warned of only without live_cut', () => {
  const settings = read(inbound('vless', { clients: [{ flow: 'xtls-rprx-vision' }] }));
  const warns = (liveCut: boolean) =>
    JSON.stringify(gapsOf(settings, { liveCut })).includes('SPLICE');
  expect([warns(false), warns(true)]).toEqual([true, false]);
});

test('the gRPC library is loaded only with the poller', async () => {
  const script = `
    const loaded = () => Object.keys(require.cache).some((file) => /grpc|protobuf/.test(file));
    import('./dist/cli/program.js')
      .then((cli) => Promise.all([cli.createProgram(), import('./dist/local/daemon.js')]))
      .then(() => console.log(loaded()))
      .then(() => import('./dist/local/front-ends/xray/poller.js'))
      .then(() => console.log(loaded()));`;
  const env = { ...process.env, FORCE_COLOR: '0' };
  expect((await run(process.execPath, ['--eval', script], { cwd: ROOT, env })).stdout).toBe(
    'false\ntrue\n',
  );
});

test('a file of 10,000 users on one line keeps them all', async () => {
  const dir = scratch();
  const clients = Array.from({ length: 10_000 }, (_, i) => ({ email: `${i}`, id: `id-${i}` }));
  writeFileSync(join(dir, 'c.json'), JSON.stringify(inbound('vless', { clients })));
  writeFileSync(
    join(dir, 'a.conf'),
    'main_server_port 20001\nlocal_server_port 20002\nxray c.json',
  );
  const { stdout } = await weir([
    'config',
    'xray',
    '--local',
    join(dir, 'a.conf'),
    '--whole',
    '--api',
    '127.0.0.1:20003',
  ]);
  expect(JSON.parse(stdout).inbounds[0].settings.clients).toEqual(clients);
});
