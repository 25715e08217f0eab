import type { ServerResponse } from 'node:http';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { REQUEST_TIMEOUT_MS } from '../../../local/shaping/known-requests.js';
import { cluster } from '../../support/cluster.js';
import { askSite } from '../../support/http-client.js';
import { printNginxConfig } from '../../support/printed-config.js';
import { freePort } from '../../support/ports.js';
import { describeWith } from '../../support/programs.js';
import { until } from '../../support/wait.js';
import { startSite } from '../../support/wire.js';
import { runNginx, siteFolder } from './edge.js';

describeWith(['nginx'], 'a zone’s connection limit behind nginx', () => {
  test('holds while a request is open, and its log line lifts it however it ends', async () => {
    const fleet = cluster();
    const master = await fleet.master({ rules: '* * ALLOW 1', config: 'zone 1 connections=1' });
    const held: ServerResponse[] = [];
    const site = await startSite(({ url }, res) => (url![1] === 'h' ? held.push(res) : res.end()));
    const [{ dir }, port] = [siteFolder({}), await freePort()];
    const agent = await fleet.agent(master, { config: `access_log ${join(dir, 'weir.log')}` });
    const options = `--listen 127.0.0.1:${port} --uid query:u --upstream http://127.0.0.1:${site}`;
    await runNginx({
      dir,
      http: printNginxConfig('--local', agent.configFile, ...options.split(' ')),
    });

    const endings: ((response: ServerResponse) => void)[] = [
      (response) => response.end('whole'),
      (response) => response.writeHead(304).end(),
      (response) => response.write('half', () => response.destroy()),
    ];
    for (const [user, end] of endings.entries()) {
      const open = askSite(port, `/held?u=${user}`);
      const response = await until('the request', () => held.pop());
      expect((await askSite(port, `/?u=${user}`)).status).toBe(429);
      end(response);
      await open;
      const admitted = async () => (await askSite(port, `/?u=${user}`)).status === 200;
      await until('a free place', admitted, REQUEST_TIMEOUT_MS / 2);
    }
  });
});
