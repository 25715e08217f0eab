import { appendFileSync, cpSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { basename, join } from 'node:path';
import { expect, test } from 'vitest';
import { certificateAuthority } from '../../support/certificates.js';
import { download } from '../../support/download.js';
import { freePort } from '../../support/ports.js';
import { WEIR, weir } from '../../support/process.js';
import { scratch } from '../../support/scratch.js';
import { ROOT } from '../../support/tree.js';
import { until } from '../../support/wait.js';
import { startSite } from '../../support/wire.js';
import { startDaemon } from './daemon.js';

const EXAMPLES = join(ROOT, 'docs/examples');
const isShipped = (path: string) => !['db', 'state', 'secret'].includes(basename(path));

test.each(['single', 'cluster'])('weir check passes every file of %s', async (name) => {
  const cwd = scratch();
  cpSync(join(EXAMPLES, name), cwd, { recursive: true, filter: isShipped });
  const files = readdirSync(cwd);
  await weir(['secret', 'secret'], { cwd });
  // A replica list is checked with each config that names it.
  for (const file of files.filter((one) => one !== 'replicas.txt')) {
    const option = { 'agent.conf': '--local', 'rules.txt': '--rules' }[file] ?? '-c';
    const result = await weir(['check', option, file], { cwd });
    expect(result).toEqual({ status: 0, stdout: expect.stringContaining(': ok'), stderr: '' });
  }
});

test('weir check passes the files for PostgreSQL, once the secrets and the certificate are there', async () => {
  const cwd = scratch();
  cpSync(join(EXAMPLES, 'postgresql'), cwd, { recursive: true });
  writeFileSync(join(cwd, 'db.password'), 'x');
  cpSync(certificateAuthority().ca, join(cwd, 'db-ca.crt'));
  await weir(['secret', 'secret'], { cwd });
  const result = await weir(['check', '-c', 'master.conf', '--local', 'agent.conf'], { cwd });
  expect(result).toMatchObject({ status: 0, stderr: '' });
});

test("the cluster's servers differ only in self_index", () => {
  const [first, ...others] = [0, 1, 2].map((index) =>
    readFileSync(join(EXAMPLES, `cluster/server-${index}.conf`), 'utf8')
      .replace(/^#.*/, '')
      .replace(new RegExp(`^self_index +${index}$`, 'm'), ''),
  );
  expect(others).toEqual([first, first]);
});

test('the single machine runs, counts, and follows its rules file', async () => {
  const dir = scratch();
  cpSync(join(EXAMPLES, 'single'), dir, { recursive: true, filter: isShipped });
  const [link, admin, api, proxy] = await Promise.all([1, 2, 3, 4].map(freePort));
  const [master, agent] = [join(dir, 'master.conf'), join(dir, 'agent.conf')];
  const moved = readFileSync(agent, 'utf8')
    .replaceAll(':8080', `:${proxy}`)
    .replaceAll(':3000', `:${await startSite()}`);
  writeFileSync(agent, `${moved}main_server_port ${link}\nlocal_server_port ${api}\n`);
  appendFileSync(master, `main_server_port ${link}\nadmin_port ${admin}\n`);
  await startDaemon(WEIR, 'master', master, admin);
  await startDaemon(WEIR, 'local', agent, api);

  const get = (user: string) => download(`http://127.0.0.1:${proxy}/bytes/1000?user=${user}`);
  expect(await get('ann')).toMatchObject({ status: 200, bytes: 1000 });
  expect(await get('eve')).toMatchObject({ status: 403 });
  const usage = async () => (await weir(['usage', '-c', master, '--uid', 'ann'])).stdout;
  await until("ann's bytes", async () => (await usage()).includes('1000 B of 100 GiB'));

  appendFileSync(join(dir, 'rules.txt'), 'bob * DENY\n');
  await until('the new rule', async () => (await get('bob')).status === 403);
});
