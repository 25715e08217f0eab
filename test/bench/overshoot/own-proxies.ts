import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { pino } from 'pino';
import { startAgent } from '../../../local/library/index.js';
import { direct, serve, serveFile, type SetUp, throughProxy } from './set-up.js';

export const OWN_PROXIES: SetUp[] = [
  ...['reverse_proxy', 'tcp_proxy'].map((name): SetUp => ({
    name,
    ledger: 'quota',
    async start({ fleet, master, port, site }) {
      await fleet.agent(master, { config: `${name} 127.0.0.1:${port} ${site}` });
      return direct(port);
    },
  })),
  {
    name: 'forward_proxy',
    ledger: 'quota',
    async start({ fleet, master, port, site }) {
      await fleet.agent(master, { config: `forward_proxy 127.0.0.1:${port} allow=127.0.0.1` });
      return throughProxy(port, site);
    },
  },
  {
    name: 'library',
    ledger: 'quota',
    async start({ bench, master, dir, port }) {
      writeFileSync(join(dir, 'agent.conf'), `main_server_port ${master.port}`);
      const agent = await startAgent(join(dir, 'agent.conf'), { log: pino({ level: 'silent' }) });
      bench.defer(() => agent.close());
      const meter = agent.middleware();
      await serve(bench, port, (request, response) =>
        meter(request, response, () => serveFile(request, response)),
      );
      return direct(port);
    },
  },
];
