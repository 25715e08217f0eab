// A real PostgreSQL on loopback. Benchmarks use this file too, so it does not import vitest.
import { execFileSync } from 'node:child_process';
import { chownSync, existsSync, mkdtempSync, readdirSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import pg from 'pg';
import { freePort } from './ports.js';
import { Child, run } from './process.js';
import { until } from './wait.js';

const DEBIAN = '/usr/lib/postgresql';
const newest = existsSync(DEBIAN) ? readdirSync(DEBIAN).sort().at(-1) : undefined;
/** The folder of the server's programs, which Debian keeps out of PATH. */
export const POSTGRES_BIN = newest && join(DEBIAN, newest, 'bin');
export const PASSWORD = "pass word'#1";

/** PostgreSQL refuses to run as root. */
export function postgresUser() {
  const id = (flag) => Number(execFileSync('id', [flag, 'postgres'], { encoding: 'utf8' }));
  return process.getuid!() === 0 ? { uid: id('-u'), gid: id('-g') } : {};
}

export class Postgres {
  readonly dir = mkdtempSync(join(tmpdir(), 'weir-postgres-'));
  readonly passwordFile = join(this.dir, 'password');
  child!: Child;
  port!: number;
  private readonly user = postgresUser();
  private databases = 0;

  /** The settings are as in postgresql.conf. By default nothing waits for the disk. */
  constructor(readonly settings: Record<string, string> = { fsync: 'off' }) {}

  static async start(settings?: Record<string, string>) {
    const postgres = new Postgres(settings);
    const { dir, user, passwordFile } = postgres;
    postgres.port = await freePort();
    writeFileSync(passwordFile, `${PASSWORD}\n`);
    if (user.uid) chownSync(dir, user.uid, user.gid);
    const args = [
      '-D',
      'data',
      '-U',
      'weir',
      '--pwfile',
      passwordFile,
      '-A',
      'scram-sha-256',
      '-E',
      'UTF8',
      '--no-sync',
      '--no-locale',
    ];
    const made = await run(join(POSTGRES_BIN!, 'initdb'), args, { ...user, cwd: dir });
    if (made.status !== 0) throw new Error(made.stderr);
    await postgres.start();
    return postgres;
  }

  async start() {
    const settings = {
      port: this.port,
      listen_addresses: '127.0.0.1',
      unix_socket_directories: '',
      ...this.settings,
    };
    const args = Object.entries(settings).flatMap(([name, value]) => ['-c', `${name}=${value}`]);
    this.child = new Child(join(POSTGRES_BIN!, 'postgres'), ['-D', 'data', ...args], {
      ...this.user,
      cwd: this.dir,
    });
    await until(
      'PostgreSQL',
      () => this.child.output.includes('ready to accept connections') || !this.child.running,
    );
    if (!this.child.running) throw new Error(this.child.output);
  }

  /** Ends it at once, as a crash would. */
  kill() {
    return this.child.kill('SIGQUIT');
  }

  async close() {
    await this.kill();
    rmSync(this.dir, { recursive: true, force: true });
  }

  url(database: string) {
    return `postgres://weir@127.0.0.1:${this.port}/${database}`;
  }

  async query(database: string, text: string) {
    const client = new pg.Client({
      host: '127.0.0.1',
      port: this.port,
      user: 'weir',
      password: PASSWORD,
      database,
    });
    await client.connect();
    try {
      return [await client.query(text)].flat().at(-1)!.rows;
    } finally {
      await client.end();
    }
  }

  /** Makes empty databases for one ledger, and gives their names and the lines for a master's config. */
  async newLedger(databases = 1) {
    const names = Array.from({ length: databases }, () => `ledger${++this.databases}`);
    for (const name of names) await this.query('postgres', `CREATE DATABASE ${name}`);
    const config = names
      .map((name) => `store ${this.url(name)} password_file=${this.passwordFile}`)
      .join('\n');
    return { names, config };
  }
}
