import {
  chownSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  rmSync,
  statSync,
  writeFileSync,
} from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { cluster } from '../../support/cluster.js';
import { weir } from '../../support/process.js';
import { scratch } from '../../support/scratch.js';
import { soleMaster, startServers, untilInStep } from '../../support/servers.js';
import { startSite } from '../../support/wire.js';
import { seeded } from './setup.js';

const RULES = '* * CHECK 0 1h 1k - -';

test('a restore gives the counters of the backup, and what agents still hold', async () => {
  const { fleet, master } = await seeded(RULES, []);
  const agent = await fleet.agent(master);
  await agent.use('ann', 100);
  await master.usedOnce(100, 'ann');
  await master.api('topup', { unit: '*', uid: 'ann', bytes: 76 });
  const dir = scratch();
  const file = join(dir, 'backup.db');
  const remote = ['--url', master.url, '--token-file', join(master.dbDir, 'admin.token')];
  expect(await weir(['backup', file, ...remote])).toMatchObject({ status: 0, stderr: '' });
  expect([readdirSync(dir), statSync(file).mode & 0o777]).toEqual([['backup.db'], 0o600]);
  expect(readdirSync(master.dbDir).join()).not.toContain('copy');

  await agent.use('ann', 20);
  await master.usedOnce(120, 'ann');
  expect((await master.cli('restore', file)).stderr).toContain('in use');
  expect((await master.cli('backup', join(master.dbDir, 'weir.db'))).stderr).toContain('in use');
  // Stopping waits for the acknowledgement, without which the agent would send the 20 again.
  await agent.stop();
  await master.kill();
  await agent.start();
  await agent.use('ann', 3);

  const restored = await master.cli('restore', file);
  await master.start();
  expect(await master.usedOnce(103, 'ann')).toBe(103);
  expect((await master.counter('ann'))!.month.limit).toBe(1100);

  await agent.stop();
  await master.stop();
  await master.cli('restore', /now (\S+)\.\n/.exec(restored.stdout)![1]);
  await master.start();
  expect(await master.used('ann')).toBe(120);
}, 120_000);

test.runIf(process.getuid?.() === 0)(
  "root restores files that the folder's owner can open",
  async () => {
    const { master } = await seeded(RULES, []);
    const file = join(scratch(), 'backup.db');
    await master.cli('backup', file);
    await master.stop();
    rmSync(master.dbDir, { recursive: true });
    mkdirSync(master.dbDir);
    chownSync(master.dbDir, 65_534, 65_534);
    await master.cli('restore', file);
    const owners = readdirSync(master.dbDir).map((name) => [
      name,
      statSync(join(master.dbDir, name)).uid,
    ]);
    expect(Object.fromEntries(owners)).toEqual({ 'weir.db': 65_534, 'weir.db.lock': 65_534 });
  },
);

test('a restored server gets what it lacks from its peers', async () => {
  const fleet = cluster();
  const servers = await startServers(fleet, { rules: RULES, count: 2 });
  const agent = await fleet.agent(servers);
  const master = await soleMaster(servers, 1);
  const replica = servers.find((server) => server !== master)!;
  const file = join(scratch(), 'backup.db');
  await agent.use('ann', 100);
  await master.usedOnce(100, 'ann');
  await master.cli('backup', file);
  await agent.use('ann', 20);
  await replica.usedOnce(120, 'ann');

  await replica.kill();
  rmSync(replica.dbDir, { recursive: true });
  expect((await replica.cli('restore', file)).status).toBe(0);
  await replica.start();
  await untilInStep(servers);
  expect([await master.used('ann'), await replica.usedOnce(120, 'ann')]).toEqual([120, 120]);
}, 120_000);

test('a bad transfer leaves the last backup, and a bad file leaves the database', async () => {
  const { master } = await seeded(RULES, [{ uids: ['ann'], down: 5 }]);
  const dir = scratch();
  const file = join(dir, 'backup.db');
  await master.cli('backup', file);
  const good = readFileSync(file);
  const half = good.subarray(0, good.length / 2);
  for (const [length, cause] of [
    [good.length, 'broke off'],
    [half.length, 'not a usable backup'],
  ] as const) {
    const port = await startSite((_request, response) => {
      response.writeHead(200, { 'content-length': length });
      response.write(half, () => response.socket!.end());
    });
    const { status, stderr } = await master.cli(
      'backup',
      file,
      '--url',
      `http://127.0.0.1:${port}`,
    );
    expect([status, stderr]).toEqual([1, expect.stringContaining(cause)]);
    expect([readdirSync(dir), readFileSync(file).equals(good)]).toEqual([['backup.db'], true]);
  }
  const nowhere = await master.cli('backup', join(dir, 'absent', 'backup.db'));
  expect(nowhere.stderr).toMatch(/^nothing was written/);

  await master.stop();
  for (const content of [half, '', 'text']) {
    writeFileSync(file, content);
    expect((await master.cli('restore', file)).stderr).toContain('is not a usable backup');
  }
  await master.start();
  expect(await master.used('ann')).toBe(5);
});
