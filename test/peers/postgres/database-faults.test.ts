import { spawnSync } from 'node:child_process';
import { chownSync, copyFileSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { KIB, MIB } from '../../../shared/bytes.js';
import { certificateAuthority } from '../../support/certificates.js';
import { cluster } from '../../support/cluster.js';
import { fillableDisk } from '../../support/disks.js';
import { startEdge } from '../../support/edge.js';
import { sharedFile, untilBalanced } from '../../support/many-masters.js';
import { freePort } from '../../support/ports.js';
import { Postgres, postgresUser } from '../../support/postgres.js';
import { weir } from '../../support/process.js';
import { describeWith } from '../../support/programs.js';
import { until } from '../../support/wait.js';
import { startSite } from '../../support/wire.js';

const rules = '* * CHECK 0 1h 1g - -';
const SECRET = 'hunter2hunter2';

describeWith(['pg_ctlcluster', 'openssl'], "a master's database", () => {
  let postgres: Postgres;
  beforeAll(async () => void (postgres = await Postgres.start()));
  afterAll(() => postgres?.close());

  const admin = (text: string) => postgres.query('postgres', text);
  const endSessions = (name: string) =>
    admin(`SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE datname = '${name}'`);

  /** The database belongs to a user of its name, who has no special rights. */
  async function newDatabase(name: string) {
    await admin(`CREATE ROLE ${name} LOGIN PASSWORD '${SECRET}'`);
    await admin(`CREATE DATABASE ${name} OWNER ${name}`);
    return `postgres://${name}@127.0.0.1:${postgres.port}/${name}`;
  }

  test('that cannot be used at the start is named with the cause, and never with the password', async () => {
    const fleet = cluster();
    const url = await newDatabase('early');
    const locked = await newDatabase('unwritable');
    await admin('ALTER DATABASE unwritable SET default_transaction_read_only = on');
    const file = `password_file=${sharedFile(fleet, 'password', `${SECRET}\n`)}`;
    const cases = {
      'it is down or out of reach': `postgres://early:${SECRET}@127.0.0.1:${await freePort()}/early`,
      'it refuses the user or the password': url.replace('@', `:${SECRET}x@`),
      'it wants a password; give password_file=': url,
      'the environment has no ABSENT': `${url} password_env=ABSENT`,
      'it has no such database': `${url}x ${file}`,
      'it is read-only': `${locked} ${file}`,
      'does not support SSL': `${url}?sslmode=require ${file}`,
    };
    const master = await fleet.master({ rules, start: false });
    for (const [cause, store] of Object.entries(cases)) {
      master.setConfig(`store ${store}`);
      const { status, stderr } = await master.failToStart();
      expect({ status, stderr }).toEqual({ status: 1, stderr: expect.stringContaining(cause) });
      expect(master.child.output).not.toContain(SECRET);
    }
    const withPassword = url.replace('@', `:${SECRET}@`);
    const mistakes = [
      `${withPassword}/x`,
      `${withPassword}?sslmode=no`,
      `${url} ${withPassword}`,
      `${url} password=${SECRET}`,
    ];
    master.setConfig(
      [...mistakes.map((text) => `store ${text}`), `stroe ${withPassword}`].join('\n'),
    );
    const { status, stdout, stderr } = await weir(['check', '-c', master.configFile]);
    expect(status).toBe(1);
    expect(stdout + stderr).not.toContain(SECRET);
  }, 180_000);

  test('that is down, read-only or refuses the password loses no report, and the allowance applies', async () => {
    const fleet = cluster();
    const config = `store ${await newDatabase('running')} password_env=DB_PASSWORD\nwebhook http://127.0.0.1:${await startSite()}/`;
    const master = await fleet.master({ rules, config, env: { DB_PASSWORD: SECRET } });
    const policy = 'master_timeout 1\noutage_allowance 1m';
    const edge = await startEdge(fleet, master, await startSite(), { config: policy });
    await master.send('PUT', 'accounts/ann', { total: '1g' });
    const alter = (text: string) => () =>
      admin(`ALTER ROLE running ${text}`).then(() => endSessions('running'));
    const faults = [
      ['it is down or out of reach', () => postgres.kill(), () => postgres.start()],
      ['it is read-only', alter('SET default_transaction_read_only = on'), alter('RESET ALL')],
      [
        'it refuses the user or the password',
        alter("PASSWORD 'other'"),
        alter(`PASSWORD '${SECRET}'`),
      ],
    ] as const;
    for (const [place, [cause, begin, end]] of faults.entries()) {
      const uid = `user${place}`;
      await untilBalanced([master], 1);
      await begin();
      await edge.use('ann', KIB);
      await master.says(cause);
      await until('the end of the lease', async () => !(await master.healthy()));
      await until('the cause', async () => (await master.status()).storage_error?.includes(cause));
      expect(await (await fetch(`${master.url}/metrics`)).text()).toMatch(/^weir_ready 0$/m);
      expect((await master.fetch('topup', { unit: '*', uid, bytes: 1 })).status).toBe(503);
      expect(await edge.get(uid, 2 * MIB)).toMatchObject({ bytes: MIB, complete: false });
      expect((await edge.get(uid, 1)).status).toBe(503);

      await end();
      await until(`${uid} to be let in`, async () => (await edge.check(uid)).ok);
      expect(await master.usedOnce(MIB, uid)).toBe(MIB);
    }
    expect(await master.usedOnce(3 * KIB, 'ann')).toBe(3 * KIB);
    expect(master.child.running).toBe(true);
    expect(fleet.logs()).not.toContain(SECRET);
  }, 300_000);

  test('that is full is named, and agents keep their reports until there is room', async (context) => {
    const fleet = cluster();
    const {
      names: [name],
      config,
    } = await postgres.newLedger();
    const dir = join(postgres.dir, 'small');
    const disk = fillableDisk(dir);
    if (spawnSync('mountpoint', ['-q', dir]).status !== 0)
      context.skip('it needs the right to mount');
    const { uid, gid } = postgresUser();
    mkdirSync(join(dir, 'space'));
    if (uid) chownSync(join(dir, 'space'), uid, gid);
    const master = await fleet.master({ rules, config });
    await admin(`CREATE TABLESPACE small LOCATION '${dir}/space'`);
    await postgres.query(name, 'ALTER TABLE weir_internal.journals SET TABLESPACE small');
    const agent = await fleet.agent(master);
    disk.fill();
    await agent.use('ann', 5000);
    await master.says('its disk is full');
    expect((await master.status()).storage_error).toContain('its disk is full');
    expect((await agent.check('bob')).status).toBe(204);

    // What only the master's memory had is gone, so the agent must still have it.
    await master.kill();
    disk.free();
    await master.start();
    expect(await master.usedOnce(5000, 'ann')).toBe(5000);
    await master.kill();
    await admin(`DROP DATABASE ${name} WITH (FORCE)`);
  }, 180_000);

  test('is reached over TLS, and only with a certificate that is trusted', async () => {
    const fleet = cluster();
    const authority = certificateAuthority();
    const { uid, gid } = postgresUser();
    const { cert, key } = authority.issue();
    for (const [from, name] of [
      [cert, 'server.crt'],
      [key, 'server.key'],
    ]) {
      copyFileSync(from, join(postgres.dir, 'data', name));
      if (uid) chownSync(join(postgres.dir, 'data', name), uid, gid);
    }
    await admin('ALTER SYSTEM SET ssl = on');
    await admin('SELECT pg_reload_conf()');
    const url = await newDatabase('secure');
    const file = sharedFile(fleet, 'password', `${SECRET}\r\n\r\n`);
    const store = (ca: string) =>
      `store ${url}?sslmode=verify-full&sslrootcert=${ca} password_file=${file}`;
    const master = await fleet.master({
      rules,
      config: store(certificateAuthority().ca),
      start: false,
    });
    expect((await master.failToStart()).stderr).toContain('its TLS certificate is not trusted');

    const asWindowsSaves = Buffer.from(`\ufeff${readFileSync(authority.ca, 'utf8')}`, 'utf16le');
    writeFileSync(authority.ca, asWindowsSaves);
    master.setConfig(store(authority.ca));
    await master.start();
    const sessions =
      "SELECT DISTINCT ssl FROM pg_stat_ssl JOIN pg_stat_activity USING (pid) WHERE usename = 'secure'";
    expect(await admin(sessions)).toEqual([{ ssl: true }]);
  }, 180_000);
});
