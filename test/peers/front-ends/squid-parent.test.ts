import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { MIB } from '../../../shared/bytes.js';
import { cluster } from '../../support/cluster.js';
import { ask } from '../../support/http-client.js';
import { startSquid } from '../../support/other-proxies.js';
import { freePort } from '../../support/ports.js';
import { describeWith } from '../../support/programs.js';
import { scratch } from '../../support/scratch.js';
import { startEcho, startSite, Wire } from '../../support/wire.js';
import { ANY_LOGIN } from './rig.js';

const login = (name: string) => `Basic ${Buffer.from(`${name}:own`).toString('base64')}`;

describeWith(['squid'], 'forward_proxy as the parent of Squid', () => {
  async function start(logins: string) {
    const fleet = cluster();
    const master = await fleet.master({ rules: '* * CHECK 0 1h 1m - -' });
    const [parent, secret] = [await freePort(), join(scratch(), 'secret')];
    writeFileSync(secret, 's3cret\n');
    const options = `allow=127.0.0.1 trust=127.0.0.1 trust_secret_file=${secret}`;
    await fleet.agent(master, { config: `forward_proxy 127.0.0.1:${parent} ${options}` });
    const { port, stop } = await startSquid(
      scratch(),
      `${logins}
      access_log none
      cache_peer 127.0.0.1 parent ${parent} 0 no-query no-digest login=*:s3cret
      never_direct allow all`,
    );
    onTestFinished(stop);
    const site = await startSite();
    const get = (bytes: number, headers = {}) =>
      ask(port, `http://127.0.0.1:${site}/bytes/${bytes}`, { headers });
    return { master, port, get };
  }

  test("counts Squid's users by name, and cuts them at the exact byte", async () => {
    const { master, port, get } = await start(
      `${ANY_LOGIN}\nacl known proxy_auth REQUIRED\nhttp_access deny !known`,
    );
    const as = (name: string) => ({ 'Proxy-Authorization': login(name) });
    for (const name of ['bob', 'a b', 'zoë']) {
      expect((await get(7, as(name))).status).toBe(200);
      expect(await master.usedOnce(7, name), name).toBe(7);
    }
    expect((await get(2 * MIB, as('ann'))).complete).toBe(false);
    expect(await master.usedOnce(MIB, 'ann')).toBe(MIB);
    expect((await get(1, as('ann'))).status).toBe(429);

    const head = `CONNECT 127.0.0.1:${await startEcho()} HTTP/1.1\r\nHost: 127.0.0.1`;
    const wire = await Wire.open(port, `${head}\r\nProxy-Authorization: ${login('eve')}\r\n\r\n`);
    await wire.sees('\r\n\r\n');
    wire.socket.write('hello');
    expect(await master.usedOnce(10, 'eve')).toBe(10);
  });

  test('counts a client without a login by its own address', async () => {
    const { master, get } = await start('');
    expect((await get(7)).status).toBe(200);
    expect(await master.usedOnce(7, '127.0.0.1')).toBe(7);
  });
});
