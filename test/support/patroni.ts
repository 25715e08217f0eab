import { chownSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import pg from 'pg';
import { onTestFinished } from 'vitest';
import { startEtcd } from './etcd.js';
import { freePort } from './ports.js';
import { POSTGRES_BIN, postgresUser } from './postgres.js';
import { Child } from './process.js';
import { findProgram } from './programs.js';
import { until } from './wait.js';

const PASSWORD = 'patroni-test';
const WAIT_MS = 120_000;

async function startNode(name: string, etcdPort: number) {
  const user = postgresUser();
  const dir = mkdtempSync(join(tmpdir(), 'weir-patroni-'));
  if (user.uid) chownSync(dir, user.uid, user.gid);
  const [port, apiPort] = [await freePort(), await freePort()];
  const at = (one: number) => ({ listen: `127.0.0.1:${one}`, connect_address: `127.0.0.1:${one}` });
  const config = {
    scope: 'weir',
    name,
    restapi: at(apiPort),
    etcd3: { host: `127.0.0.1:${etcdPort}` },
    watchdog: { mode: 'off' },
    bootstrap: {
      dcs: { ttl: 10, loop_wait: 1, retry_timeout: 4, synchronous_mode: true },
      initdb: [{ encoding: 'UTF8' }, 'no-locale'],
    },
    postgresql: {
      ...at(port),
      data_dir: join(dir, 'data'),
      bin_dir: POSTGRES_BIN,
      pgpass: join(dir, 'pgpass'),
      authentication: {
        superuser: { username: 'postgres', password: PASSWORD },
        replication: { username: 'replicator', password: PASSWORD },
      },
      parameters: { unix_socket_directories: dir, fsync: 'off' },
      pg_hba: ['all', 'replication'].map((what) => `host ${what} all 127.0.0.1/32 scram-sha-256`),
      basebackup: [{ checkpoint: 'fast' }, 'no-sync'],
    },
  };
  // JSON is YAML too.
  writeFileSync(join(dir, 'patroni.yml'), JSON.stringify(config));
  const child = new Child(findProgram('patroni')!, ['patroni.yml'], { ...user, cwd: dir });
  /** Ends Patroni and its PostgreSQL at once, as the loss of their machine would. */
  async function kill() {
    if (!child.running) return;
    child.process.kill('SIGKILL');
    try {
      process.kill(parseInt(readFileSync(join(dir, 'data/postmaster.pid'), 'utf8')), 'SIGQUIT');
    } catch {
      // PostgreSQL has not started.
    }
    await child.exited;
  }
  onTestFinished(async ({ task }) => {
    if (task.result?.state === 'fail') console.error(child.output.slice(-5000));
    await kill();
    rmSync(dir, { recursive: true, force: true, maxRetries: 3 });
  });
  const becomes = (role: 'primary' | 'sync') =>
    until(
      `${name} as ${role}`,
      async () => (await fetch(`http://127.0.0.1:${apiPort}/${role}`)).ok,
      WAIT_MS,
    );
  return { port, kill, becomes };
}

/** A primary and a synchronous standby under Patroni, with a database that an ordinary user owns. */
export async function startPatroni() {
  const etcd = await startEtcd();
  const primary = await startNode('first', etcd.port);
  await primary.becomes('primary');
  const standby = await startNode('second', etcd.port);
  await standby.becomes('sync');
  const login = { user: 'postgres', password: PASSWORD, database: 'postgres' };
  const client = new pg.Client({ host: '127.0.0.1', port: primary.port, ...login });
  await client.connect();
  await client.query(`CREATE ROLE weir LOGIN PASSWORD '${PASSWORD}'`);
  await client.query('CREATE DATABASE weir OWNER weir');
  await client.end();
  // The standby comes first, so that a master has to look for the primary.
  const url = `postgres://weir@127.0.0.1:${standby.port},127.0.0.1:${primary.port}/weir`;
  return { primary, standby, url, password: PASSWORD };
}
