import { execFileSync, spawnSync } from 'node:child_process';
import { mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { TEST_CLOCK } from '../support/date.js';
import { Child, run, weir, WEIR } from '../support/process.js';
import { describeUnavailable, describeWith, findProgram } from '../support/programs.js';
import { scratch } from '../support/scratch.js';
import { until } from '../support/wait.js';

// These addresses exist only inside the namespaces that the test makes.
const SERVERS = ['192.0.2.1', '192.0.2.2'];
const EDGE = '192.0.2.3';
const FLOATING = '192.0.2.10';

const ip = (...args: string[]) => execFileSync(findProgram('ip')!, args, { encoding: 'utf8' });

/** Hosts on a bridge, which has a namespace of its own, so nothing touches the machine's network. */
function makeHosts(addresses: string[]) {
  const namespace = (suffix: string | number) => {
    const name = `weir-${process.pid}-${suffix}`;
    ip('netns', 'add', name);
    onTestFinished(() => void ip('netns', 'delete', name));
    return name;
  };
  const lan = namespace('lan');
  ip('-n', lan, 'link', 'add', 'bridge0', 'up', 'type', 'bridge');
  return addresses.map((address, i) => {
    const name = namespace(i);
    ip('-n', lan, 'link', 'add', `port${i}`, 'type', 'veth', 'peer', 'name', 'eth0', 'netns', name);
    ip('-n', lan, 'link', 'set', `port${i}`, 'master', 'bridge0', 'up');
    ip('-n', name, 'address', 'add', `${address}/24`, 'dev', 'eth0');
    for (const device of ['lo', 'eth0']) ip('-n', name, 'link', 'set', device, 'up');
    const inside = (args: string[]) =>
      [findProgram('ip')!, ['netns', 'exec', name, ...args]] as const;
    return {
      hasFloating: () => ip('-n', name, 'address').includes(`${FLOATING}/`),
      run: (...args: string[]) => run(...inside(args)),
      start(signal: NodeJS.Signals, ...args: string[]) {
        const [command, all] = inside(args);
        const child = new Child(command, [...all]);
        onTestFinished(async ({ task }) => {
          await child.kill(signal);
          if (task.result?.state === 'fail') console.error(child.output);
        });
        return child;
      },
    };
  });
}

function writeConfigs(dir: string) {
  writeFileSync(join(dir, 'secret'), 'a secret for this test');
  writeFileSync(join(dir, 'rules.txt'), '* * CHECK 0 1h 10k - -');
  writeFileSync(join(dir, 'list'), SERVERS.map((host, i) => `${i} ${host} 8005\n`).join(''));
  const agent = `secret_file secret\nmain_server_address ${FLOATING}\noutage_allowance 0`;
  writeFileSync(join(dir, 'agent.conf'), agent);
  return SERVERS.map((_, i) => {
    const file = join(dir, `master${i}.conf`);
    writeFileSync(
      file,
      `secret_file secret\nreplica_list list\nself_index ${i}\ndb_prefix db${i}/`,
    );
    return file;
  });
}

const weirConfig = (file: string, ...more: string[]) =>
  weir(['config', 'keepalived', '-c', file, '--address', `${FLOATING}/24`, ...more]);

test('weir config keepalived refuses what could not work', async () => {
  const dir = scratch();
  const [config] = writeConfigs(dir);
  expect(await weirConfig(config, '--interface', 'eth0 }')).toMatchObject({
    status: 2,
    stdout: '',
  });
  writeFileSync(config, 'replica_list list');
  expect((await weirConfig(config)).stderr).toContain('listens on 127.0.0.1 alone');
  writeFileSync(config, 'secret_file secret');
  expect((await weirConfig(config)).stderr).toContain('needs a replica_list');
  writeFileSync(config, 'secret_file secret replica_list list election etcd http://127.0.0.1:2379');
  expect((await weirConfig(config)).stdout).toContain('/healthz?role=master');
});

const title = 'keepalived in network namespaces';
if (spawnSync('unshare', ['--net', 'true']).status !== 0) {
  describeUnavailable(title, 'this user may not make network namespaces');
} else {
  describeWith(['keepalived', 'ip', 'curl'], title, () => {
    test('moves the address when the master dies, and the agent follows', async () => {
      const dir = scratch();
      const configs = writeConfigs(dir);
      const [edge, ...hosts] = makeHosts([EDGE, ...SERVERS]);
      const startMaster = (i: number) =>
        hosts[i].start('SIGKILL', process.execPath, ...TEST_CLOCK, WEIR, 'master', configs[i]);
      const masters = hosts.map((_, i) => startMaster(i));
      for (const [i, host] of hosts.entries()) {
        const own = join(dir, `keepalived${i}`);
        mkdirSync(own);
        writeFileSync(`${own}/conf`, (await weirConfig(configs[i])).stdout, { mode: 0o644 });
        const files = ['-f', `${own}/conf`, '-p', `${own}/pid`, '-r', `${own}/vrrp.pid`];
        host.start('SIGTERM', findProgram('keepalived')!, '-n', '-l', '-G', '-P', ...files);
      }
      edge.start('SIGKILL', process.execPath, WEIR, 'local', join(dir, 'agent.conf'));

      const api = async (path: string, ...args: string[]) => {
        const quiet = ['-s', '-o', '/dev/null', '-w', '%{http_code}', '--noproxy', '*'];
        return (await edge.run('curl', ...quiet, ...args, `http://127.0.0.1:12000${path}`)).stdout;
      };
      const admitted = async (uid: string) => (await api(`/check?uid=${uid}&dst=a`)) === '204';
      const use = (down: number) =>
        api('/usage', '-d', JSON.stringify({ uid: 'ann', dst: 'a', down }));
      const usedAt = async (i: number) => {
        const args = ['usage', '-c', configs[i], '--uid', 'ann', '--json'];
        return JSON.parse((await hosts[i].run(process.execPath, WEIR, ...args)).stdout)[0].month
          .used;
      };
      await until('the agent', () => admitted('ann'), 60_000);
      const first = hosts.findIndex((host) => host.hasFloating());
      const second = 1 - first;
      expect(await use(4096)).toBe('204');
      await until('the replica', async () => (await usedAt(second)) === 4096);

      await masters[first].kill();
      await until('the address to move', () => hosts[second].hasFloating());
      await until('a grant from the new master', () => admitted('bob'));
      expect(hosts[first].hasFloating()).toBe(false);
      expect(await use(6144)).toBe('204');
      await until('the refusal', async () => (await api('/check?uid=ann&dst=a')) === '429');

      startMaster(first);
      await until('the old master to catch up', async () => (await usedAt(first)) === 10_240);
      expect(hosts.map((host) => host.hasFloating())).toEqual([second === 0, second === 1]);
    }, 180_000);
  });
}
