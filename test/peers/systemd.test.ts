import { chownSync, mkdirSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { run, WEIR, weir } from '../support/process.js';
import { describeWith } from '../support/programs.js';
import { scratch } from '../support/scratch.js';
import { ROOT } from '../support/tree.js';

function print(option: '-c' | '--local', config: string, more: string[] = [], dir = scratch()) {
  writeFileSync(join(dir, 'weir.conf'), config);
  return weir(['config', 'systemd', option, 'weir.conf', ...more], { cwd: dir });
}

function save(unit: string) {
  const file = join(scratch(), 'weir.service');
  writeFileSync(file, unit);
  return file;
}

/** Checks a unit, and gives systemd's own listing of what it read, one setting a line. */
async function verified({ status, stdout, stderr }: Awaited<ReturnType<typeof weir>>) {
  expect(status, stderr).toBe(0);
  const args = ['verify', save(stdout)];
  expect(await run('systemd-analyze', args)).toEqual({ status: 0, stdout: '', stderr: '' });
  const env = { ...process.env, SYSTEMD_LOG_LEVEL: 'debug' };
  const listing = await run('systemd-analyze', args, { env });
  return listing.stdout.split('\n').map((line) => line.trim());
}

describeWith(['systemd-analyze'], 'weir config systemd', () => {
  test.each([
    ['-c', 'server-0.conf', 'master', 'master'],
    ['--local', 'agent.conf', 'local', 'agent'],
  ])('%s %s gives a hardened unit', async (option, name, command, role) => {
    const config = join(ROOT, 'docs/examples/cluster', name);
    const printed = await weir(['config', 'systemd', option, config]);
    const settings = await verified(printed);
    expect(printed.stderr).toBe('');
    expect(printed.stdout).toContain(`${command} ${config}\nExecReload=/bin/kill -HUP $MAINPID\n`);
    expect(settings).toEqual(
      expect.arrayContaining(['Type: exec', 'User: weir', `StateDirectory: weir/${role}`]),
    );
    // Only the agent has a low port.
    expect(printed.stdout.includes('CAP_NET_BIND_SERVICE')).toBe(role === 'agent');
    const review = ['security', '--offline=true', '--threshold=25', save(printed.stdout)];
    expect(await run('systemd-analyze', review)).toMatchObject({ status: 0 });
  });

  test("systemd makes Weir's own folders, and takes over no other", async () => {
    const printed = await print(
      '--local',
      `daemonize 1  pid_file /var/run/weir/agent.pid  local_server_path /run/weir-api/agent.sock
       log_error /var/log/weir/error.log  log_common /var/log/nginx/agent.log
       state_dir /home/ann/state`,
      ['--user', 'quota'],
    );
    expect(await verified(printed)).toEqual(
      expect.arrayContaining([
        'Type: forking',
        'PIDFile: /run/weir/agent.pid',
        'RuntimeDirectory: weir',
        'RuntimeDirectory: weir-api',
        'LogsDirectory: weir',
        'ProtectHome: read-only',
        'ReadWritePaths: -/var/tmp /home/ann/state /var/log/nginx',
      ]),
    );
    expect(printed.stderr).toBe(
      'note: /home/ann/state must exist, and quota must be able to write to it\n' +
        'note: /var/log/nginx must exist, and quota must be able to write to it\n',
    );
  });

  test('an agent joins the group of the log that it follows', async () => {
    const logs = scratch();
    if (process.getuid!() === 0) chownSync(logs, 0, 4);
    const group = (await run('stat', ['--format=%G', logs])).stdout.trim();
    const name = group === 'UNKNOWN' ? statSync(logs).gid : group;
    const printed = await print('--local', `access_log ${logs}/weir.log`, ['--groups', 'ssl-cert']);
    expect(await verified(printed)).toContain(`SupplementaryGroups: ${name} ssl-cert`);
  });

  test('only an agent with live_cut may close connections', async () => {
    const capabilities = async (config: string) =>
      (await verified(await print('--local', config))).filter((line) =>
        /^(Ambient|CapabilityB)/.test(line),
      );
    expect(await capabilities('live_cut 1')).toEqual([
      'CapabilityBoundingSet: cap_net_admin',
      'AmbientCapabilities: cap_net_admin',
    ]);
    expect(String(await capabilities('live_cut 0'))).not.toContain('cap_net_admin');
  });

  test.each([
    ['--local', 'main_server_transport obfs4 /home/ann/obfs4proxy'],
    ['-c', 'secret_file secret  listen_transport obfs4 /home/ann/obfs4proxy 127.0.0.1:9443'],
  ] as const)('with %s, a transport can be run, and is stopped by its daemon', async (...given) => {
    const settings = await verified(await print(given[0], given[1]));
    expect(settings).toEqual(expect.arrayContaining(['ProtectHome: read-only', 'KillMode: mixed']));
  });

  test('paths stay text', async () => {
    const dir = join(scratch(), `100%n "é" it's $HOME \\t;`);
    mkdirSync(dir);
    const printed = await print('-c', 'daemonize 1 pid_file weir.pid', [], dir);
    const settings = await verified(printed);
    expect(settings).toContain(`ReadWritePaths: -/var/tmp ${dir}/db ${dir}`);
    expect(settings).toContain(`PIDFile: ${dir}/weir.pid`);
    // The listing quotes a command as for a shell. systemd turns $$ into $ when it runs it.
    const line = settings.find((one) => one.startsWith('Command Line: '))!.slice(14);
    const words = (await run('sh', ['-c', `printf '%s\\n' ${line}`])).stdout.trimEnd().split('\n');
    const config = `${dir.replace('$', '$$$$')}/weir.conf`;
    expect(words).toEqual([process.execPath, WEIR, 'master', config]);
  });
});

test('what no unit could run is refused', async () => {
  const twoLines = join(scratch(), 'a\nUser=root');
  mkdirSync(twoLines);
  const refusal = (status: number, text: string) => ({
    status,
    stdout: '',
    stderr: expect.stringContaining(text),
  });
  expect(await print('-c', '', [], twoLines)).toEqual(refusal(1, 'no control character'));
  expect(await print('-c', 'pid_file /var/run/weir.pid')).toEqual(refusal(1, 'in /run/weir/'));
  expect(await print('-c', '', ['--user', 'a b'])).toEqual(refusal(2, 'a name such as weir'));
  expect(await print('-c', '', ['--local', 'x'])).toEqual(refusal(2, 'cannot be used with'));
});
