import { once } from 'node:events';
import { connect, createServer, type AddressInfo } from 'node:net';
import { expect, onTestFinished, test } from 'vitest';
import { cluster } from '../../support/cluster.js';
import { Postgres } from '../../support/postgres.js';
import { describeWith } from '../../support/programs.js';

describeWith(['pg_ctlcluster'], 'a master that starts on PostgreSQL', () => {
  test('waits for a database that is slow to accept, and names one that stays silent', async () => {
    const postgres = await Postgres.start();
    onTestFinished(() => postgres.close());
    const { config } = await postgres.newLedger();
    const [address, port] = /127\.0\.0\.1:(\d+)/.exec(config)!;
    const delaysMs = [Infinity, 3500];
    const relay = createServer((client) => {
      client.on('error', () => {});
      const delayMs = delaysMs.shift() ?? 0;
      if (delayMs === Infinity) return void client.resume();
      setTimeout(() => {
        const server = connect(Number(port), '127.0.0.1').on('error', () => client.destroy());
        client.pipe(server).pipe(client);
      }, delayMs);
    }).listen(0, '127.0.0.1');
    onTestFinished(() => void relay.close());
    await once(relay, 'listening');
    const master = await cluster().master({
      rules: '* * CHECK 0 1h 10m - -',
      config: config.replace(address, `127.0.0.1:${(relay.address() as AddressInfo).port}`),
      start: false,
    });
    expect(await master.failToStart()).toEqual({
      status: 1,
      stderr: expect.stringContaining('it has not accepted a connection in 10 s'),
    });
    await master.start();
  }, 200_000);
});
