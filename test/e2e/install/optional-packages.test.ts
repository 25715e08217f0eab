// In a copy of the build, the packages for PostgreSQL and gRPC only note that they were loaded, by
// whichever thread or process.
import {
  cpSync,
  existsSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  symlinkSync,
  writeFileSync,
} from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { cluster } from '../../support/cluster.js';
import { startEdge } from '../../support/edge.js';
import { freePort } from '../../support/ports.js';
import { run } from '../../support/process.js';
import { ROOT } from '../../support/tree.js';
import { until } from '../../support/wait.js';
import { startSite } from '../../support/wire.js';
import { untilWorkers } from '../../support/workers.js';

const WATCHED = { pg: '', '@grpc/grpc-js': '', protobufjs: 'light.js' };

test('only store loads pg, and only xray loads gRPC', { timeout: 300_000 }, async () => {
  const fleet = cluster();
  const copy = join(fleet.dir, 'copy');
  for (const name of ['dist', 'package.json']) {
    cpSync(join(ROOT, name), join(copy, name), { recursive: true });
  }
  const [real, modules] = [ROOT, copy].map((folder) => join(folder, 'node_modules'));
  const notes = join(copy, 'loaded');
  const loaded = () => readFileSync(notes, 'utf8');
  writeFileSync(notes, '');
  for (const [name, file] of Object.entries(WATCHED)) {
    const note = `require('node:fs').appendFileSync(${JSON.stringify(notes)}, '${name} ');`;
    const passOn = `module.exports = require(${JSON.stringify(join(real, name, file))});`;
    mkdirSync(join(modules, name), { recursive: true });
    writeFileSync(join(modules, name, file || 'index.js'), `${note}\n${passOn}\n`);
  }
  for (const name of readdirSync(real).filter((one) => !existsSync(join(modules, one)))) {
    symlinkSync(join(real, name), join(modules, name));
  }
  const script = join(copy, 'dist/cli/weir.js');
  const succeeds = async (...args: string[]) =>
    expect(await run(process.execPath, args, { cwd: copy })).toMatchObject({ status: 0 });

  const rules = '* * CHECK 0 1h 1g - -';
  const master = await fleet.master({ script, rules, config: `portal_port ${await freePort()}` });
  const config = 'worker_threads 2\nlive_cut 1';
  const edge = await startEdge(fleet, master, await startSite(), { script, config });
  await untilWorkers(edge, 2);
  await edge.get('ann', 1000);
  expect(await master.usedOnce(1000, 'ann')).toBe(1000);
  // The help loads every command.
  await succeeds(script, '--help');
  await succeeds(script, 'history', '-c', master.configFile);
  await succeeds(script, 'backup', '-c', master.configFile, 'copy.db');
  await succeeds('--input-type=module', '--eval', "import 'weir-quota'");
  expect(loaded()).toBe('');

  const store = `store postgres://weir@127.0.0.1:${await freePort()}/weir`;
  const onPostgres = await fleet.master({ script, rules, config: store, start: false });
  onPostgres.spawn();
  await until('pg', () => loaded().includes('pg '));
  expect(loaded()).not.toContain('grpc');
  writeFileSync(join(copy, 'xray.json'), '{}');
  const xray = `xray ${copy}/xray.json api=127.0.0.1:${await freePort()}`;
  const besideXray = await fleet.agent(master, { script, config: xray, start: false });
  besideXray.spawn();
  await until('gRPC', () => loaded().includes('@grpc'));
});
