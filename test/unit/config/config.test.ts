import { writeFileSync } from 'node:fs';
import { availableParallelism, hostname } from 'node:os';
import { dirname, join } from 'node:path';
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { RULE_OPTIONS } from '../../../rules/body.js';
import { loadAgentConfig } from '../../../shared/config/agent.js';
import { loadMasterConfig } from '../../../shared/config/master.js';
import { parseReplicaList } from '../../../shared/config/replica-list.js';
import { damaged, errorsOf, folderWith, SAVES } from '../../support/text-files.js';
import { docsPage } from '../../support/tree.js';

const REPLICAS = '1 B.example 8005\n0 127.0.0.1 8005 # here\n2 [2001:db8::2] 9005\n';

const MASTER = `main_server_port 9005 admin_port 9006
rules_file "my rules.txt"
db_prefix ../data/limit_
UPDATE_INTERVAL 1m
daemonize 1
log_error error.log
log_level WARN
secret_file secret
tls_cert cert.pem tls_key key.pem
timezone europe/berlin
count download
watch_rules on
history_days 0
webhook https://hooks.example/weir?a=b secret_file="hook secret"
self_index 1
replica_list replicas
replica_retry_sleep 0.5
replica_backlog 2g
election etcd http://a.example:2379,http://b.example:2379
zone 1 rate=1m rate_after=500k user_rate=4m/1m total_rate=-/2m
  requests=600r/m total_requests=50r/s burst=20 nodelay connections=4 total_connections=9
`;

const AGENT = `main_server_address a.example,b.example:9000,[::1]:9001,::1
main_server_port 8105
main_server_via socks5://ann:pw@127.0.0.1:1080
local_server_name "edge é"
secret_file secret
tls_ca ca.pem
master_timeout 2
outage_allowance unlimited
refuse_status 401
access_log a.log
access_log b.log
reverse_proxy 0.0.0.0:443 https://up.example/ uid=header:X-User dst=host+path cert=c key=k
reverse_proxy [::1]:8080 127.0.0.1:3000 hosts=hosts
forward_proxy [::]:3128 users=users via=http://p.example:3128 allow=10.0.0.0/8,::1
tcp_proxy 127.0.0.1:2222 ssh.example:22 uid=ip
tcp_proxy 127.0.0.1:2223 ssh.example:22 uid=backup dst=ssh
`;

const fileWith = (conf: string | Buffer, replicas = REPLICAS) =>
  join(folderWith({ conf, replicas }), 'conf');
const master = (conf: string) => loadMasterConfig(fileWith(conf));
const agent = (conf: string) => loadAgentConfig(fileWith(conf));
const at = (place: string, message: RegExp) =>
  expect.stringMatching(new RegExp(`:${place}: .*${message.source}`));

describe("a master's config", () => {
  test('has defaults', () => {
    const file = fileWith('');
    const dir = dirname(file);
    expect(loadMasterConfig(file)).toEqual({
      warnings: [],
      variables: new Map(),
      config: {
        file,
        daemonize: false,
        logLevel: 'info',
        tls: {},
        zones: [],
        listen: { host: '127.0.0.1', port: 8005 },
        admin: { host: '127.0.0.1', port: 8006 },
        adminTokenFile: `${dir}/db/admin.token`,
        rulesFile: `${dir}/rules.txt`,
        watchRules: false,
        dbPrefix: `${dir}/db/`,
        timezone: 'UTC',
        count: 'both',
        updateIntervalMs: 300_000,
        selfIndex: 0,
        replicaRetryMs: 2000,
        servers: [],
        replicaBacklogBytes: 2 ** 30,
        election: { kind: 'index' },
        historyDays: 90,
      },
    });
  });

  test('is read whole', () => {
    const { config, warnings } = master(MASTER);
    const dir = dirname(config.file);
    expect(warnings).toEqual([]);
    expect(config).toEqual({
      file: config.file,
      daemonize: true,
      logError: `${dir}/error.log`,
      logLevel: 'warn',
      secretFile: `${dir}/secret`,
      tls: { cert: `${dir}/cert.pem`, key: `${dir}/key.pem` },
      listen: { host: '::', port: 9005 },
      admin: { host: '127.0.0.1', port: 9006 },
      adminTokenFile: join(dir, '../data/limit_admin.token'),
      rulesFile: `${dir}/my rules.txt`,
      watchRules: true,
      dbPrefix: join(dir, '../data/limit_'),
      timezone: 'Europe/Berlin',
      count: 'download',
      updateIntervalMs: 60_000,
      selfIndex: 1,
      replicaRetryMs: 500,
      replicaBacklogBytes: 2 ** 31,
      historyDays: Infinity,
      servers: [
        { index: 0, host: '127.0.0.1', port: 8005 },
        { index: 1, host: 'b.example', port: 8005 },
        { index: 2, host: '2001:db8::2', port: 9005 },
      ],
      election: { kind: 'etcd', urls: ['http://a.example:2379', 'http://b.example:2379'] },
      webhook: {
        url: 'https://hooks.example/weir?a=b',
        secretFile: `${dir}/hook secret`,
        thresholds: [80, 100],
        expiryNoticesMs: [3 * 86_400_000],
      },
      zones: [
        {
          number: 1,
          rate: { down: 2 ** 20, up: null },
          rateAfterBytes: 512_000,
          userRate: { down: 2 ** 22, up: 2 ** 20 },
          totalRate: { down: null, up: 2 ** 21 },
          requestsPerSecond: 10,
          totalRequestsPerSecond: 50,
          burst: 20,
          nodelay: true,
          connections: 4,
          totalConnections: 9,
        },
      ],
    });
  });

  test.each([
    ['db', '/db'],
    ['.', '/'],
    ['a/b/', '/a/b/'],
  ])('db_prefix %s', (written, end) => {
    const { config } = master(`db_prefix ${written}`);
    expect(config.dbPrefix).toBe(dirname(config.file) + end);
  });

  test.each(['Asia/Kathmandu', 'Asia/Kolkata', 'CET', 'Etc/GMT+5'])(
    'knows the time zone %s',
    (name) => {
      expect(master(`timezone ${name}`).config.timezone).toBe(name);
    },
  );

  test.each([
    ['rules_file\ndaemonize 1', '1:1', /rules_file takes 1 value \(FILE\), but has none/],
    ['rules_file my rules.txt\ndaemonize 1', '1:1', /one too many is "rules.txt"/],
    ['daemonize 1\nrules_fiel r', '2:1', /did you mean rules_file\?/],
    ['daemonize 1\n\ndaemonize 0', '3:1', /already given at line 1/],
    ['db_prefix ./db/;', '1:11', /";"/],
    ['admin_port=1', '1:1', /expected a space after admin_port/],
    ['admin_port = 1', '1:1', /a lone "="/],
    ['admin_port 65536', '1:12', /from 1 to 65535/],
    ['admin_port 8005', '1:1', /both 8005/],
    ['pid_file ""', '1:10', /empty/],
    ['pid_file ~/pid', '1:10', /not expanded/],
    ['replica_retry_sleep 0', '1:21', /above zero/],
    ['update_interval 5 min', '1:17', /suffix/],
    ['count downlaod', '1:7', /did you mean download\?/],
    ['listen_address 0.0.0.0', '1:1', /needs secret_file/],
    ['listen_address 127.0.0.1:80', '1:16', /no scheme or port/],
    ['tls_cert c', '1:1', /needs tls_key/],
    ['tls_key k', '1:1', /needs tls_cert/],
    ['tls_ca c', '1:1', /needs tls_cert/],
    ['timezone Europe/Berln', '1:10', /did you mean Europe\/Berlin\?/],
    ['timezone Shanghai', '1:10', /did you mean Asia\/Shanghai\?/],
    ['timezone BST', '1:10', /IANA/],
    ['timezone +02:00', '1:10', /IANA/],
    ['election etcd http://a.example', '1:1', /needs replica_list/],
    ['election etcd\ndaemonize 1', '1:1', /takes 2 values/],
    ['replica_list none', '1:1', /no such file/],
    ['replica_list replicas secret_file s\nself_index 7', '2:1', /no line for self_index 7/],
    ['zone 1\nzone 1', '2:1', /already defined at line 1/],
    ['zone rate=1m', '1:1', /takes 1 value/],
    ['zone 255', '1:6', /from 1 to 254/],
    ['zone 1 rat=1m', '1:8', /did you mean rate\?/],
    ['zone 1 nodealy', '1:8', /did you mean nodelay\?/],
    ['zone 1 rate=1m/s', '1:8', /DOWN\/UP/],
    ['zone 1 scope=world', '1:8', /expected agent or fleet/],
    ['zone 1 addresses=101', '1:8', /from 1 to 100/],
    ['zone 1 rate=0', '1:8', /write - for no limit/],
    ['zone 1 rate=10 MB', '1:8', /suffix/],
    ['zone 1 requests=10', '1:8', /r\/s or r\/m/],
    ['zone 1 "rate=1m"', '1:8', /never an option/],
  ])('refuses %j', (conf, place, message) => {
    expect(errorsOf(() => master(conf))).toEqual([at(place, message)]);
  });

  test.each([
    ['zone 1 requests=6000r/m', /one request every 10 ms, not 6000 in any minute/],
    ['zone 1 total_requests=2r/m', /one request every 30 s/],
    ['zone 1 burst=5', /do nothing without requests=/],
    ['zone 1 rate_after=1m', /does nothing without rate=/],
    ['replica_list replicas', /loopback only/],
  ])('warns of %j', (conf, message) => {
    expect(master(conf).warnings).toEqual([at('1:1', message)]);
  });

  test("has all its errors reported at once, with its replica list's", () => {
    const file = fileWith('count x\nfoo 1\ntls_key k\nreplica_list replicas', '0 a');
    const places = errorsOf(() => loadMasterConfig(file)).map((error) => /\w+:\d+/.exec(error)![0]);
    expect(places).toEqual(['conf:1', 'conf:2', 'conf:3', 'replicas:1']);
  });
});

describe("an agent's config", () => {
  test('has defaults', () => {
    const file = fileWith('');
    expect(loadAgentConfig(file)).toEqual({
      warnings: [],
      variables: new Map(),
      config: {
        file,
        daemonize: false,
        logLevel: 'info',
        tls: {},
        zones: [],
        name: hostname(),
        servers: [{ host: '127.0.0.1', port: 8005 }],
        serverTls: false,
        api: { host: '127.0.0.1', port: 12_000 },
        stateDir: join(file, '../state'),
        masterTimeoutMs: 5000,
        outageAllowanceBytes: 2 ** 24,
        accessLogs: [],
        reverseProxies: [],
        forwardProxies: [],
        tcpProxies: [],
        udpProxies: [],
        workers: 1,
        liveCut: false,
        gost: {},
        shadowsocks: [],
        xray: [],
      },
    });
  });

  test('is read whole', () => {
    const { config, warnings } = agent(AGENT);
    const dir = dirname(config.file);
    const ssh = { host: 'ssh.example', port: 22 };
    expect(warnings).toEqual([]);
    expect(config).toMatchObject({
      name: 'edge é',
      servers: [
        { host: 'a.example', port: 8105 },
        { host: 'b.example', port: 9000 },
        { host: '::1', port: 9001 },
        { host: '::1', port: 8105 },
      ],
      serverTls: true,
      serverVia: 'socks5://ann:pw@127.0.0.1:1080',
      masterTimeoutMs: 2000,
      outageAllowanceBytes: Infinity,
      refuseStatus: 401,
      accessLogs: [{ file: `${dir}/a.log` }, { file: `${dir}/b.log` }],
      reverseProxies: [
        {
          listen: { host: '0.0.0.0', port: 443 },
          upstream: 'https://up.example',
          uid: { from: 'header', name: 'x-user' },
          dst: 'host+path',
          tls: { cert: `${dir}/c`, key: `${dir}/k` },
        },
        {
          upstream: 'http://127.0.0.1:3000',
          uid: { from: 'ip' },
          dst: 'host',
          hostsFile: `${dir}/hosts`,
        },
      ],
      forwardProxies: [
        {
          usersFile: `${dir}/users`,
          via: { hops: [['http://p.example:3128']], strategy: 'round', failTimeoutMs: 10_000 },
          allow: ['10.0.0.0/8', '::1/128'],
        },
      ],
      tcpProxies: [
        { upstream: ssh, uid: undefined, dst: 'ssh.example' },
        { upstream: ssh, uid: 'backup', dst: 'ssh' },
      ],
    });
  });

  test("takes the original's socket in place of the port, and its threads as workers", () => {
    const { config, warnings } = agent(
      'local_server_port 8002\nlocal_server_path /run/weir.sock\nworker_threads 4',
    );
    expect(config.api).toEqual({ path: '/run/weir.sock' });
    expect(config.workers).toBe(4);
    expect(warnings).toEqual([]);
  });

  test('gives one worker by default, one a core for auto, and never a flood of them', () => {
    const workers = (value) => agent(`worker_threads ${value}`).config.workers;
    expect([agent('').config.workers, workers(0), workers(1)]).toEqual([1, 1, 1]);
    expect(workers('auto')).toBe(availableParallelism());
    expect(workers(65_535)).toBe(Math.max(8, availableParallelism()));
    expect(agent('worker_threads 65535').warnings).toEqual([at('1:1', /at most \d+ workers/)]);
    const longName = agent(`worker_threads 2\nlocal_server_name ${'x'.repeat(255)}`);
    expect(longName).toMatchObject({ config: { workers: 1 }, warnings: [at('1:1', /too long/)] });
    expect(() => workers('many')).toThrow(/auto or a number of workers/);
  });

  test.each([
    ['reverse_proxy [::1]:1 http://a users=u', /counted by address/],
    ['reverse_proxy [::1]:1 http://a uid=basic', /any password/],
    ['main_server_address a.example', /secret_file/],
  ])('warns of %j', (conf, message) => {
    expect(agent(conf).warnings).toEqual([at('1:1', message)]);
  });

  test.each([
    ['forward_proxy 0.0.0.0:3128', '1:1', /needs users=/],
    ['forward_proxy 3128', '1:15', /not host:port/],
    ['forward_proxy [::1]:1 allow=10.0.0.0/33', '1:23', /not a range/],
    ['reverse_proxy [::1]:1 uid=ip\ndaemonize 1', '1:1', /takes 2 values \(LISTEN UPSTREAM\)/],
    ['reverse_proxy [::1]:1 http://a/app', '1:23', /no path/],
    ['reverse_proxy [::1]:1 a.1:80', '1:23', /not a valid URL/],
    ['reverse_proxy [::1]:1 http://a uid=query', '1:32', /uid=query:NAME/],
    ['reverse_proxy [::1]:1 http://a cert=c', '1:1', /go together/],
    ['tcp_proxy [::1]:1 a:1 uid=header:X', '1:23', /does not read HTTP/],
    ['tcp_proxy [::1]:1 a:1\nforward_proxy [::1]:1', '2:1', /taken by line 1/],
    ['forward_proxy 127.0.0.1:12000', '1:1', /local_server_port/],
    ['access_log a\naccess_log ./a', '2:1', /count twice/],
    ['main_server_tls 0 tls_ca ca', '1:1', /TLS is off/],
    ['main_server_address a,,b', '1:21', /empty item/],
    ['refuse_status 200', '1:15', /from 400 to 599/],
    [`local_server_path /${'x'.repeat(107)}`, '1:1', /too long for a Unix socket/],
  ])('refuses %j', (conf, place, message) => {
    expect(errorsOf(() => agent(conf))).toEqual([at(place, message)]);
  });

  test.each([
    'main_server_via ftp://ann:hunter2@host',
    'main_server_via x http://ann:hunter2@host',
    'main_server_via:http://ann:hunter2@host',
    'main_server_address http://ann:hunter2@host',
    'forward_proxy [::1]:1 via=ann:hunter2@host',
    'forward_proxy [::1]:1 http://ann:hunter2@host',
    'reverse_proxy [::1]:1 http://ann:hunter2@host',
  ])('keeps the password of %j out of its error', (conf) => {
    expect(errorsOf(() => agent(conf))).toEqual([expect.not.stringContaining('hunter2')]);
  });
});

describe('a replica list', () => {
  const read = (text: string) => parseReplicaList(text, 'replicas');

  test('is tokens, not lines', () => {
    expect(read('0 a\n1 1 b 2\n2\nc\n3')).toEqual(read('0 a 1\n1 b 2\n2 c 3'));
  });

  test.each([
    ['0 a 1\n0 b 1', '2:1', /index 0 is already listed at line 1/],
    ['0 a 1\n1 A 1', '2:1', /a:1 is already listed at line 1/],
    ['0 a\n1 b 1', '1:1', /takes 3 values \(index host port\), but has 2/],
    ['0 a:1\n1 b 1', '1:1', /but has 2/],
    ['a 1\n1 b 1', '1:1', /but has 2/],
    ['0 a 1 2\n1 b 1', '1:1', /but has 4/],
    ['0 10.0.0.256 1', '1:3', /not a host/],
    [Array.from({ length: 65 }, (_, i) => `${i} h${i} 1`).join('\n'), '65:1', /at most 64/],
  ])('refuses case %#', (text, place, message) => {
    expect(errorsOf(() => read(text))).toEqual([at(place, message)]);
  });
});

describe.each([
  ['a master config', 'conf', MASTER, loadMasterConfig],
  ['an agent config', 'conf', AGENT, loadAgentConfig],
  ['a replica list', 'replicas', REPLICAS, loadMasterConfig],
])('%s', (_, name, sample, load) => {
  function loader() {
    const file = fileWith(MASTER);
    return (content: string | Buffer) => {
      writeFileSync(join(dirname(file), name), content);
      return load(file);
    };
  }

  test.each(Object.entries(SAVES))('saved with %s reads like a clean one', (_, save) => {
    const read = loader();
    expect(read(save(sample))).toEqual(read(sample));
  });

  test('when damaged is read, or refused with located errors', () => {
    const read = loader();
    fc.assert(
      fc.property(damaged(sample), (text) => {
        for (const error of errorsOf(() => read(text))) expect(error).toMatch(/^\S+:\d+:\d+: .+$/);
      }),
      { seed: 8, numRuns: 300 },
    );
  });
});

test('the manual has a row for every option of a rule', () => {
  const rows = [...docsPage('rules.md').matchAll(/^\| `(\w+)[ `=]/gm)].map((match) => match[1]);
  expect(rows).toEqual(expect.arrayContaining(Object.keys(RULE_OPTIONS)));
});
