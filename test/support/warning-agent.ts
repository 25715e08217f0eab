import { appendFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import type { Fleet, Master } from './fleet.js';
import { until } from './wait.js';

export const WARNING = 'Lines of the access log';

/** An agent whose access log is in the wrong format, once its warning has reached the master. */
export async function warningAgent(fleet: Fleet, master: Master) {
  const log = join(fleet.dir, 'access.log');
  writeFileSync(log, '');
  const agent = await fleet.agent(master, { config: `access_log ${log}` });
  appendFileSync(log, '192.0.2.1 - - [10/Jun/2026:12:00:00 +0000] "GET / HTTP/1.1" 200 2\n');
  await until('the warning', async () =>
    (await master.status()).agents.some(({ warnings }) => warnings.length > 0),
  );
  return agent;
}
