// Real daemons behind real HAProxy and nginx. Each client has a loopback address of its own.
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { certificateAuthority } from '../support/certificates.js';
import { cluster } from '../support/cluster.js';
import { ask } from '../support/http-client.js';
import { startNginx } from '../support/nginx.js';
import { freePort } from '../support/ports.js';
import { Child, run, weir } from '../support/process.js';
import { describeWith, findProgram } from '../support/programs.js';
import { scratch } from '../support/scratch.js';
import { until } from '../support/wait.js';
import { startSite, Wire } from '../support/wire.js';

const RULES = '* * CHECK 0 1h 10k - -';
const FORGED = { 'X-Forwarded-For': '198.51.100.1', 'X-Real-IP': '198.51.100.1', 'X-User': 'eve' };

describeWith(['haproxy', 'curl'], 'behind HAProxy', () => {
  test('each client has its own address and quota, however HAProxy tells of it', async () => {
    const site = `127.0.0.1:${await startSite()}`;
    const dir = scratch();
    const { ca, issue } = certificateAuthority();
    const { cert, key } = issue();
    const [trust, proxied] = ['trust=127.0.0.1', 'trust=127.0.0.1 proxy_protocol=on'];
    const ways = [
      {
        directive: `reverse_proxy @ ${site} ${trust}`,
        haproxy: 'mode http\noption forwardfor\nhttp-reuse always',
      },
      { directive: `reverse_proxy @ ${site} ${proxied}`, server: 'send-proxy check' },
      {
        directive: `reverse_proxy @ ${site} ${proxied} cert=${cert} key=${key}`,
        server: 'send-proxy-v2',
        scheme: 'https',
      },
      {
        directive: `reverse_proxy @ ${site} trust=unix proxy_protocol=on`,
        server: 'send-proxy-v2',
        path: join(dir, 'weir.sock'),
      },
      { directive: `tcp_proxy @ ${site} ${proxied}`, server: 'send-proxy-v2 check' },
      {
        directive: `forward_proxy @ ${proxied} allow=127.0.0.1`,
        server: 'send-proxy',
        via: 'http',
      },
      {
        directive: `forward_proxy @ ${proxied} allow=127.0.0.1`,
        server: 'send-proxy-v2',
        via: 'socks5',
      },
    ];
    const fronts: number[] = [];
    let config = '';
    let balancer = 'defaults\ntimeout connect 1m\ntimeout client 1m\ntimeout server 1m\n';
    for (const [i, { directive, haproxy = '', server = '', path }] of ways.entries()) {
      const inner = path ?? `127.0.0.1:${await freePort()}`;
      fronts.push(await freePort());
      config += `${directive.replace('@', path ? `unix:${path}` : inner)}\n`;
      balancer += `listen way${i}\nbind 127.0.0.1:${fronts[i]}\n${haproxy}\nserver weir ${inner} ${server}\n`;
    }
    const fleet = cluster();
    const master = await fleet.master({ rules: RULES });
    const agent = await fleet.agent(master, { config });
    writeFileSync(join(dir, 'haproxy.cfg'), balancer);
    const haproxy = new Child(findProgram('haproxy')!, ['-db', '-f', join(dir, 'haproxy.cfg')]);
    onTestFinished(() => void haproxy.kill());
    await until('HAProxy to listen', async () => (await Wire.open(fronts.at(-1)!)).socket.end());

    for (const [i, { directive, scheme = 'http', via }] of ways.entries()) {
      const front = `127.0.0.1:${fronts[i]}`;
      const isServed = async (from: string, bytes: number) => {
        const proxy = ['--noproxy', '', '-x', via ? `${via}://${front}` : ''];
        const url = `${scheme}://${via ? site : front}/bytes/${bytes}`;
        const options = [
          '-qfs',
          '--cacert',
          ca,
          '--interface',
          from,
          '-H',
          'X-Forwarded-For: 198.51.100.1',
        ];
        return (await run('curl', [...options, ...proxy, url])).status === 0;
      };
      const [ann, bob] = [`127.0.1.${i + 1}`, `127.0.2.${i + 1}`];
      const served = [await isServed(ann, 20_000), await isServed(ann, 1), await isServed(bob, 1)];
      expect(served, directive).toEqual([false, false, true]);
      expect(await master.usedOnce(10_240, ann), directive).toBe(10_240);
    }
    expect(agent.child.output).not.toMatch(/internal error|no valid PROXY/);
  });
});

describeWith(['nginx'], 'behind the printed in-path nginx config', () => {
  test.each([
    ['127.0.0.1:PORT', 'uid=header:X-Weir-Uid'],
    ['127.0.0.1:PORT', 'trust=127.0.0.1 user_header=X-User'],
    ['127.0.0.1:PORT', 'trust=127.0.0.1 user_header=X-User uid=header:X-Weir-Uid'],
    ['unix:weir.sock', 'trust=unix'],
  ])('a client cannot forge its address (%s %s)', async (listen, options) => {
    const fleet = cluster();
    const master = await fleet.master({ rules: RULES });
    const where = listen.replace('PORT', `${await freePort()}`);
    const config = `reverse_proxy ${where} 127.0.0.1:${await startSite()} ${options}`;
    const agent = await fleet.agent(master, { config });
    const port = await freePort();
    const args = ['--local', agent.configFile, '--listen', `127.0.0.1:${port}`, '--in-path'];
    const { stdout: http } = await weir(['config', 'nginx', ...args]);
    const nginx = await startNginx({ dir: scratch(), http, workers: 1 });
    onTestFinished(() => nginx.stop());
    const { json, bytes } = await ask(port, '/', { localAddress: '127.0.0.2', headers: FORGED });
    expect(json().headers['x-real-ip']).toBe('127.0.0.2');
    expect(await master.usedOnce(bytes.length, '127.0.0.2')).toBe(bytes.length);
  });
});
