import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { connect, createServer } from 'node:net';
import { join } from 'node:path';
import { describe, expect, onTestFinished, test } from 'vitest';
import { startAgent } from '../../local/library/index.js';
import { loadAgentConfig } from '../../shared/config/agent.js';
import { loadMasterConfig } from '../../shared/config/master.js';
import { startClientTransport } from '../../shared/net/transport.js';
import { cluster } from '../support/cluster.js';
import { dial } from '../support/links.js';
import { listenDuringTest } from '../support/listen.js';
import { freePort } from '../support/ports.js';
import { weir } from '../support/process.js';
import { describeWith } from '../support/programs.js';
import { recordedLog } from '../support/recorded-log.js';
import { scratch } from '../support/scratch.js';
import { docsPage } from '../support/tree.js';
import { until } from '../support/wait.js';

const GUIDE = docsPage('guides/filtered-networks.md');

async function recorder(target: number) {
  let seen = '';
  const server = createServer((front) => {
    const back = connect(target, '127.0.0.1');
    for (const [from, to] of [
      [front, back],
      [back, front],
    ]) {
      from.on('data', (data: Buffer) => (seen += data.toString('latin1')));
      from.on('error', () => to.destroy()).pipe(to);
    }
  });
  return { port: await listenDuringTest(server), seen: () => seen };
}

function transportOf({ child }: { child: { process: { pid?: number } } }) {
  const { pid } = child.process;
  return Number(readFileSync(`/proc/${pid}/task/${pid}/children`, 'utf8'));
}

function hasEnded(pid: number) {
  const stat = `/proc/${pid}/stat`;
  return !existsSync(stat) || readFileSync(stat, 'utf8').includes(') Z ');
}

function started(program: string, name = 'obfs4', args: string[] = []) {
  return startClientTransport({ name, program, args }, scratch(), recordedLog().log);
}

describeWith(['obfs4proxy'], 'the link through obfs4proxy', () => {
  test('works as in the guide, and outlives the end of any of its programs', async () => {
    const fleet = cluster();
    writeFileSync(join(fleet.dir, 'secret'), 'a secret that is long enough');
    const port = await freePort();
    const listen = /listen_transport .*/.exec(GUIDE)![0].replace(/\S+$/, `127.0.0.1:${port}`);
    const master = await fleet.master({
      rules: '* * CHECK 0 1h 10m - -',
      config: `secret_file ../secret\nlisten_address 127.0.0.1\n${listen}`,
    });
    const line = readFileSync(join(master.dbDir, 'transport/agent.conf'), 'utf8');
    const path = await recorder(port);
    const agent = await fleet.agent(path, { config: `secret_file ../secret\n${line}` });
    let bytes = 0;
    const counts = async () => {
      await agent.use('ann', 512);
      expect(await master.usedOnce((bytes += 512), 'ann')).toBe(bytes);
    };
    await counts();
    for (const daemon of [agent, master]) {
      process.kill(transportOf(daemon), 'SIGKILL');
      await daemon.says('ended with SIGKILL; starting it again');
      await counts();
    }
    const orphan = transportOf(master);
    await master.kill();
    await until('the transport to end with its master', () => hasEnded(orphan));
    await master.start();
    await counts();
    const last = transportOf(agent);
    await agent.use('ann', 1);
    expect([await agent.stop(), hasEnded(last)]).toEqual([0, true]);
    expect(await master.used('ann')).toBe(bytes + 1);

    expect(path.seen().length).toBeGreaterThan(1000);
    expect(path.seen()).not.toMatch(/websocket|HTTP\/1|nonce/i);
    const cert = /cert=([^,]+)/.exec(line)![1];
    expect(fleet.logs()).not.toContain(cert);

    const settings = {
      main_server_address: `127.0.0.1:${port}`,
      main_server_transport: line.replace('main_server_transport', '').trim(),
      secret_file: join(fleet.dir, 'secret'),
      state_dir: scratch(),
    };
    const library = await startAgent(settings, { log: recordedLog().log, readyWaitMs: 30_000 });
    onTestFinished(() => library.close());
    expect(await library.check({ uid: 'bob', dst: 'site.example' })).toMatchObject({ ok: true });

    for (const args of [[`cert=${'A'.repeat(cert.length)}`, 'iat-mode=0'], []]) {
      const transport = await started('obfs4proxy', 'obfs4', args);
      onTestFinished(() => transport.close());
      await expect(dial(port, { transport, deadlineMs: 1000 })).rejects.toThrow(/check .*args=/);
    }
  }, 180_000);

  test('says why a transport does not start', async () => {
    await expect(started('obfs4proxy', 'obfs9')).rejects.toThrow(/obfs9 no such transport/);
    await expect(started(join(scratch(), 'absent'))).rejects.toThrow(/it is not installed/);
    await expect(started('true')).rejects.toThrow(/cannot start true: it ended at once/);
    const fleet = cluster();
    writeFileSync(join(fleet.dir, 'secret'), 'a secret that is long enough');
    const taken = await listenDuringTest(createServer());
    const config = `secret_file ../secret\nlisten_address 127.0.0.1
      listen_transport obfs4 obfs4proxy 127.0.0.1:${taken}`;
    const master = await fleet.master({ rules: '* * DENY', config, start: false });
    expect(await master.failToStart()).toEqual({
      status: 1,
      stderr: expect.stringMatching(/listen_transport: .*address already in use/),
    });
  });
});

describe('the directives of a transport', () => {
  const agent = (text: string) => loadAgentConfig('/etc/weir/agent.conf', text).config;

  test('keep the escapes in arguments, and find the program as a shell does', () => {
    const line = String.raw`main_server_transport x bin/pt args=a=b\,c,url=https://d/?e=f;g`;
    expect(agent(line).serverTransport).toEqual({
      name: 'x',
      program: '/etc/weir/bin/pt',
      args: [String.raw`a=b\,c`, String.raw`url=https://d/?e=f\;g`],
    });
  });

  test.each([
    ['main_server_transport a-b pt', /not the name of a transport/],
    ['main_server_transport x pt args=key', /expected args=KEY=VALUE/],
    [`main_server_transport x pt args=a=${'b'.repeat(509)}`, /up to 510 bytes/],
    ['main_server_transport x pt\nmain_server_via http://127.0.0.1:1', /remove one/],
    ['main_server_path link', /expected "\/"/],
    ['link_encryption required', /needs secret_file/],
  ])('refuse a bad line (%#)', (text, reason) => expect(() => agent(text)).toThrow(reason));

  test.each([
    ['sh', ''],
    ['./absent', expect.stringMatching(/transport .*absent is not installed/)],
  ])('let weir check look for the program %s', async (program, stderr) => {
    const file = join(scratch(), 'agent.conf');
    writeFileSync(file, `main_server_transport x ${program}`);
    expect(await weir(['check', '--local', file])).toMatchObject({ status: 0, stderr });
  });

  test.each([
    ['', true],
    ['advertise_address a.example:9', false],
  ])('need advertise_address on PostgreSQL (%#)', (line, warns) => {
    const file = join(scratch(), 'master.conf');
    const store = 'store postgres://weir@127.0.0.1:1/weir';
    writeFileSync(file, `secret_file s\n${store}\nlisten_transport x pt 0.0.0.0:9\n${line}`);
    expect(`${loadMasterConfig(file).warnings}`.includes('past the transport')).toBe(warns);
  });

  test('need a secret and a port of their own on a master', () => {
    const file = join(scratch(), 'master.conf');
    writeFileSync(file, 'main_server_port 9\nlisten_transport x pt 0.0.0.0:9');
    expect(() => loadMasterConfig(file)).toThrow(/needs secret_file[^]*a port of its own/);
  });
});
