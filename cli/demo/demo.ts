import { join } from 'node:path';
import { readToken } from '../../master/token-file.js';
import { Teardown } from '../../shared/daemon/teardown.js';
import { print } from '../output.js';
import { addSampleAccounts } from './accounts.js';
import { Daemons } from './daemons.js';
import { makeFolder, removeFolder, writeFiles } from './files.js';
import { guide } from './guide.js';
import { choosePorts } from './ports.js';
import { startSite, startTraffic } from './traffic.js';

const STOP_SIGNALS = ['SIGINT', 'SIGTERM', 'SIGHUP'] as const;

export async function runDemo(firstPort: number | undefined): Promise<void> {
  // The handlers stay, since under `npm start` one Ctrl-C arrives twice.
  const stopped = new Promise<void>((stop) => {
    for (const signal of STOP_SIGNALS) process.on(signal, () => stop());
  });
  const teardown = new Teardown();
  try {
    await print('Starting a master, two agents and a sample site...\n');
    const folder = makeFolder();
    teardown.defer(() => removeFolder(folder));
    const site = teardown.add(await startSite());
    const ports = await choosePorts(firstPort);
    const { masterConfig, agentConfigs, rulesFile } = writeFiles(folder, ports, site.port);

    const daemons = teardown.add(new Daemons());
    const over = Promise.race([stopped, daemons.failed]);
    const started = Promise.all([
      daemons.start('master', masterConfig, ports.admin),
      ...ports.agents.map(({ api }, i) => daemons.start('local', agentConfigs[i]!, api)),
    ]);
    if (!(await Promise.race([started, over]))) return;
    const token = readToken(join(folder, 'db', 'admin.token'));
    const filled = addSampleAccounts(ports.admin, token).then(() => true);
    if (!(await Promise.race([filled, over]))) return;

    teardown.defer(startTraffic(ports.agents.map(({ proxy }) => proxy)));
    await print(guide({ ports, sitePort: site.port, masterConfig, rulesFile, token }));
    await over;
  } finally {
    await teardown.run();
  }
}
