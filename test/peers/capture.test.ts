import { execFileSync, spawnSync } from 'node:child_process';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { MIB } from '../../shared/bytes.js';
import { isoTime, QUARTER_MS, quarterAt } from '../../shared/calendar.js';
import { certificateAuthority } from '../support/certificates.js';
import { Child, run, weir, WEIR } from '../support/process.js';
import { describeUnavailable, describeWith, findProgram } from '../support/programs.js';
import { scratch } from '../support/scratch.js';
import { until } from '../support/wait.js';

// These addresses exist only inside the namespaces that the test makes.
const [SERVER, SERVER6] = ['192.0.2.1', '2001:db8::1'];
const [ANN, BOB, EVE] = ['192.0.2.129', '2001:db8::1:2', '192.0.2.131'];
const CLIENTS = ['--clients', '192.0.2.128/25,2001:db8::1:0/112'];
const SITE = `
  const [cert, key] = process.argv.slice(1).map((file) => fs.readFileSync(file));
  const serve = (request, response) => request.resume().on('end', () =>
    response.end(Buffer.alloc(parseInt(request.url.slice(1)), 'payload')));
  http.createServer(serve).listen(8080, () =>
    https.createServer({ cert, key }, serve).listen(8443, () => console.log('ready')));`;

const words = (program: string, line: string) =>
  execFileSync(findProgram(program)!, line.split(' '));

/** Hosts on a bridge whose short queues drop packets on the way to each of them. */
function lossyLan(hosts: string[][]) {
  const namespace = (suffix: string | number) => {
    const name = `weir-capture-${process.pid}-${suffix}`;
    words('ip', `netns add ${name}`);
    onTestFinished(() => void words('ip', `netns delete ${name}`));
    return name;
  };
  const lan = namespace('lan');
  words('ip', `-n ${lan} link add bridge0 up type bridge`);
  return hosts.map((addresses, i) => {
    const name = namespace(i);
    words('ip', `-n ${lan} link add port${i} type veth peer name eth0 netns ${name}`);
    words('ip', `-n ${lan} link set port${i} master bridge0 up`);
    words('tc', `-n ${lan} qdisc add dev port${i} root tbf rate 40mbit burst 6k limit 12k`);
    for (const one of addresses)
      words(
        'ip',
        `-n ${name} address add ${one}${one.includes(':') ? '/64 nodad' : '/24'} dev eth0`,
      );
    for (const device of ['lo', 'eth0']) words('ip', `-n ${name} link set ${device} up`);
    const inside = (args: string[]) =>
      [findProgram('ip')!, ['netns', 'exec', name, ...args]] as [string, string[]];
    return {
      async curl(...args: string[]) {
        const { status, stdout, stderr } = await run(
          ...inside(['curl', '-sSfk', '--noproxy', '', ...args]),
          { env: { PATH: process.env.PATH } },
        );
        if (status !== 0) throw new Error(stderr);
        return stdout;
      },
      start(...args: string[]) {
        const child = new Child(...inside(args));
        onTestFinished(async () => void (await child.kill()));
        return child;
      },
    };
  });
}

/** Each direction of a connection has moved as many bytes as its furthest sequence number says. */
async function tsharkBytes(file: string) {
  const fields = 'ip.src ipv6.src ip.dst ipv6.dst tcp.stream tcp.seq tcp.len'.split(' ');
  const args = [
    '-n',
    '-r',
    file,
    '-Y',
    'tcp.len > 0',
    '-T',
    'fields',
    '-o',
    'tcp.desegment_tcp_streams:false',
  ];
  const { stdout } = await run('tshark', [...args, ...fields.flatMap((field) => ['-e', field])]);
  const furthest = new Map<string, number>();
  let repeated = 0;
  for (const line of stdout.trim().split('\n')) {
    const [from, to, stream, seq, length] = line.split('\t').filter(Boolean);
    const key = [SERVER, SERVER6].includes(from) ? `${to} down ${stream}` : `${from} up ${stream}`;
    furthest.set(key, Math.max(furthest.get(key) ?? 0, Number(seq) - 1 + Number(length)));
    repeated += Number(length);
  }
  const users: Record<string, Record<string, number>> = {};
  for (const [key, bytes] of furthest) {
    const [uid, way] = key.split(' ');
    (users[uid] ??= { down: 0, up: 0 })[way] += bytes;
    repeated -= bytes;
  }
  return { users, repeated };
}

const title = 'captures of curl in network namespaces';
if (spawnSync('unshare', ['--net', 'true']).status !== 0) {
  describeUnavailable(title, 'this user may not make network namespaces');
} else {
  describeWith(['ip', 'tc', 'curl', 'openssl', 'tcpdump', 'tshark', 'editcap'], title, () => {
    test("have tshark's bytes despite loss, and show who went round the agent", async () => {
      const dir = scratch();
      const file = (name: string, text?: string) => {
        if (text !== undefined) writeFileSync(join(dir, name), text);
        return join(dir, name);
      };
      const [server, ann, bob, eve] = lossyLan([[SERVER, SERVER6], [ANN], [BOB], [EVE]]);
      const { cert, key } = certificateAuthority().issue();
      const rules = file(
        'rules.txt',
        '* * ALLOW 0\n* *.site.example ALLOW 0\n* tls.site.example ALLOW 0\n',
      );
      const config = file('master.conf', 'main_server_port 7001\nadmin_port 7002\n');
      const agentConfig = file(
        'agent.conf',
        `main_server_address 127.0.0.1:7001\nlocal_server_port 7003
         reverse_proxy [::]:9080 http://127.0.0.1:8080 uid=ip/128
         reverse_proxy [::]:9443 http://127.0.0.1:8080 uid=ip/128 cert=${cert} key=${key}
         tcp_proxy [::]:9444 127.0.0.1:8443 uid=ip/128\n`,
      );
      const site = server.start(process.execPath, '-e', SITE, cert, key);
      const master = server.start(process.execPath, WEIR, 'master', config);
      const agent = server.start(process.execPath, WEIR, 'local', agentConfig);
      await until('the site', () => site.stdout.includes('ready'));
      await until('the agent', () =>
        server.curl('http://127.0.0.1:7003/check?uid=probe&dst=a').then(() => true),
      );

      const fromMs = quarterAt(Date.now()) * QUARTER_MS;
      async function capture(name: string, options: string, traffic: () => Promise<unknown>) {
        const args = `${options} -n -U -Z root -B 32768 -w ${file(name)} not net 127.0.0.0/8`;
        const tcpdump = server.start('tcpdump', ...args.split(' '));
        await until('tcpdump', () => tcpdump.stderr.includes('listening on'));
        await traffic();
        await eve.curl(`http://${SERVER}:9080/0?end`);
        await until('the last packet', () => readFileSync(file(name)).includes('GET /0?end'));
        await tcpdump.kill('SIGINT');
        expect(tcpdump.stderr).toContain('\n0 packets dropped by kernel');
        return file(name);
      }
      const get = (host: typeof ann, url: string, ...more: string[]) =>
        host.curl('--connect-to', `::${host === bob ? `[${SERVER6}]` : SERVER}:`, url, ...more);
      const upload = file('upload', 'x'.repeat(MIB / 2));
      const honest = await capture('honest.pcap', '-i eth0', () =>
        Promise.all([
          get(ann, `http://www.site.example:9080/${MIB}`),
          get(ann, 'http://www.site.example:9080/300?[1-100]'),
          get(ann, 'https://tls.site.example:9443/10', '--data-binary', `@${upload}`),
          get(bob, `https://tls.site.example:9443/${MIB}`),
          get(bob, 'https://tls.site.example:9443/300?[1-30]', '-H', 'Connection: close'),
          get(eve, `https://other.example:9444/${MIB}`),
        ]),
      );
      const verify = (...files: string[]) => {
        const toMs = (quarterAt(Date.now()) + 1) * QUARTER_MS;
        return weir([
          'verify',
          '-c',
          config,
          ...CLIENTS,
          '--from',
          isoTime(fromMs),
          '--to',
          isoTime(toMs),
          ...files,
        ]);
      };
      const passed = await until('the ledger', async () => {
        const result = await verify(honest);
        return result.status === 0 && result;
      });
      expect(passed.stdout).toContain('No difference is unexplained, for 3 users.');

      const cheating = await capture('cheating.pcap', '-i any', () =>
        get(bob, `http://www.site.example:8080/${MIB / 4}`),
      );
      await agent.kill('SIGTERM');
      await master.kill();
      const failed = await verify(honest, cheating);
      expect(failed.status).toBe(1);
      expect(failed.stdout.match(/^\S+(?=: at least .* is not in the ledger)/gm)).toEqual([BOB]);

      const replay = async (input: string) =>
        JSON.parse((await weir(['replay', '--rules', rules, ...CLIENTS, '--json', input])).stdout);
      const bytesOf = ({ users }) =>
        Object.fromEntries(users.map(({ uid, down, up }) => [uid, { down, up }]));
      const expected = await tsharkBytes(honest);
      expect(expected.repeated).toBeGreaterThan(0);
      const report = await replay(honest);
      expect(bytesOf(report)).toEqual(expected.users);
      expect(report.unreadable).toEqual([]);
      const { units, down } = report.users.find(({ uid }) => uid === BOB);
      expect(JSON.stringify(units)).toContain('tls.site.example');
      expect(down).toBeGreaterThan(MIB);
      words('editcap', `-F pcapng -s 80 ${honest} ${file('short.pcapng')}`);
      expect(bytesOf(await replay(file('short.pcapng')))).toEqual(expected.users);
      expect(bytesOf(await replay(cheating))).toEqual((await tsharkBytes(cheating)).users);
    }, 120_000);
  });
}
