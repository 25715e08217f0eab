import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import type { Status } from '../../master/admin/answers.js';
import { MIB } from '../../shared/bytes.js';
import { cluster } from '../support/cluster.js';
import type { Master } from '../support/fleet.js';

import { soleMaster, startServers } from '../support/servers.js';

const { version } = JSON.parse(readFileSync('package.json', 'utf8'));

const agentsOf = (server: Master) =>
  expect.poll(async () => (await server.api<Status>('status')).agents, { timeout: 30_000 });

test("each agent's address, version and traffic show, also once it is away", async () => {
  const fleet = cluster();
  const servers = await startServers(fleet, { rules: '* * CHECK 0 1h 1g - -', count: 2 });
  const busy = await fleet.agent(servers, { name: 'busy' });
  await fleet.agent(servers, { name: 'idle' });
  const master = await soleMaster(servers, 2);
  // An account's bytes are reported a second time, for its own counter.
  await master.send('PUT', 'accounts/ann', { total: '1g' });
  await busy.use('ann', 5 * MIB);
  const link = { address: '127.0.0.1', version };
  await agentsOf(master).toMatchObject([
    { ...link, traffic: { down: 5 * MIB, up: 0, down_per_second: MIB } },
    { ...link, traffic: { down: 0, down_per_second: 0 } },
  ]);
  expect((await master.cli('status')).stdout).toMatch(
    /busy: linked.*\n +address 127.0.0.1, version .*, last contact .*\n.*; 5 MiB down and 0 B up/,
  );

  await busy.kill();
  await agentsOf(master).toMatchObject([{ ...link, linked: false }, {}]);
  const replica = servers.find((server) => server !== master)!;
  await agentsOf(replica).toMatchObject([{ ...link, traffic: null }, link]);

  // The agent may send its last report again, which must not count twice.
  await busy.start();
  await busy.use('ann', 1);
  await agentsOf(master).toMatchObject([
    { traffic: { down: 5 * MIB + 1, down_per_second: 0 } },
    {},
  ]);
});
