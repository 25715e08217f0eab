// Real `weir master` and `weir local` processes on loopback. Benchmarks use this file too, so it
// does not import vitest; tests start from cluster.ts.
import { mkdirSync, mkdtempSync, readFileSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import type { Status } from '../../master/admin/cluster/status.js';
import type { CounterUsage } from '../../master/admin/counters/usage.js';
import { download } from './download.js';
import { freePort } from './ports.js';
import { Child, weir, WEIR } from './process.js';
import { until } from './wait.js';

/** For the largest rules file on a busy machine. A test's own timeout usually comes first. */
const START_WAIT_MS = 150_000;

export interface DaemonOptions {
  /** More directives. */
  config?: string;
  env?: Record<string, string>;
  /** Given to node before the script. */
  nodeArgs?: string[];
  /** Arguments from date.ts. A `clockAt` among `nodeArgs` overrides them. */
  clock?: string[];
  /** The `weir` script of another release. */
  script?: string;
  /** False leaves it to the caller to `start` or `spawn` it. */
  start?: boolean;
}

abstract class Daemon {
  child!: Child;
  readonly configFile: string;
  abstract readonly url: string;

  constructor(
    private readonly command: 'master' | 'local',
    readonly dir: string,
    private readonly base: string,
    /** A change holds from the next start. */
    readonly options: DaemonOptions,
  ) {
    mkdirSync(dir, { recursive: true });
    this.configFile = join(dir, `${command}.conf`);
    this.setConfig(options.config ?? '');
  }

  /** Replaces the extra directives. */
  setConfig(config: string) {
    writeFileSync(this.configFile, `${this.base}\n${config}\n`);
  }

  /** A `launcher` is a command that becomes the one after it, such as `prlimit`. */
  spawn(launcher: string[] = []) {
    const { clock = [], nodeArgs = [], env, script = WEIR } = this.options;
    const node = [process.execPath, ...clock, ...nodeArgs];
    const [program, ...args] = [...launcher, ...node, script, this.command, this.configFile];
    return (this.child = new Child(program, args, { env: { ...process.env, ...env } }));
  }

  /** Spawns it where it should not start, and gives its exit status and its complaint. */
  async failToStart(launcher?: string[]) {
    const child = this.spawn(launcher);
    await until(`${this.configFile} to be refused`, () => !child.running, START_WAIT_MS);
    return { status: await child.exited, stderr: child.stderr };
  }

  /** Waits until it has printed something. */
  async says(text: string) {
    await until(`"${text}" from ${this.configFile}`, () => this.child.output.includes(text));
  }

  /** Spawns it, and waits until it is healthy. */
  async start() {
    const child = this.spawn();
    const settled = () => !child.running || this.healthy();
    await until(`${this.configFile} to start`, settled, START_WAIT_MS);
    if (!child.running) throw new Error(`It exited with ${await child.exited}:\n${child.output}`);
  }

  async healthy() {
    // Polled while it starts, when `fetch` would take processor time from it.
    return (await download(`${this.url}/healthz`)).status === 200;
  }

  signal(signal: NodeJS.Signals) {
    this.child.process.kill(signal);
  }

  kill() {
    return this.child?.kill('SIGKILL');
  }

  stop() {
    return this.child.kill('SIGTERM');
  }
}

export class Master extends Daemon {
  readonly url: string;
  readonly rulesFile = join(this.dir, 'rules.txt');
  readonly dbDir = join(this.dir, 'db');
  readonly dbFile = join(this.dbDir, 'weir.db');

  constructor(
    dir: string,
    readonly port: number,
    readonly adminPort: number,
    options: DaemonOptions,
  ) {
    super('master', dir, `main_server_port ${port}\nadmin_port ${adminPort}`, options);
    this.url = `http://127.0.0.1:${adminPort}`;
  }

  get token() {
    return readFileSync(join(this.dbDir, 'admin.token'), 'utf8').trim();
  }

  writeRules(rules: string) {
    writeFileSync(`${this.rulesFile}.new`, `${rules}\n`);
    renameSync(`${this.rulesFile}.new`, this.rulesFile);
  }

  /** GET, or POST with a body. */
  fetch(route: string, body?: unknown) {
    const headers = { authorization: `Bearer ${this.token}` };
    const post = body === undefined ? {} : { method: 'POST', body: JSON.stringify(body) };
    return fetch(`${this.url}/api/${route}`, { headers, ...post });
  }

  async api<Answer>(route: string, body?: unknown) {
    const response = await this.fetch(route, body);
    if (!response.ok) throw new Error(`${route}: ${response.status} ${await response.text()}`);
    return (await response.json()) as Answer;
  }

  /** Any method, which must succeed. */
  async send(method: string, route: string, body?: unknown, token = this.token) {
    const headers = { authorization: `Bearer ${token}` };
    const response = await fetch(`${this.url}/api/${route}`, {
      method,
      headers,
      body: JSON.stringify(body),
    });
    const answer = await response.json();
    if (!response.ok) throw new Error(`${response.status} ${answer.error}`);
    return answer;
  }

  /** Runs a `weir` command with this master's config. */
  cli(...args: string[]) {
    return weir([...args, '-c', this.configFile]);
  }

  status() {
    return this.api<Status>('status');
  }

  /** One counter; a null UID is the unit's total. */
  async counter(uid: string | null, unit = '*') {
    const query = new URLSearchParams({ unit, ...(uid === null ? {} : { uid }) });
    const { items } = await this.api<{ items: CounterUsage[] }>(`usage?${query}`);
    return items.find((item) => item.uid === uid);
  }

  /** Bytes used this month. */
  async used(uid: string | null, unit = '*') {
    return (await this.counter(uid, unit))?.month.used ?? 0;
  }

  /** Waits for at least `bytes` to be counted, and gives what was, for the caller to compare. */
  async usedOnce(bytes: number, uid: string | null, unit = '*') {
    const reached = async () => (await this.used(uid, unit)) >= bytes;
    await until('the ledger', reached).catch(() => {});
    return this.used(uid, unit);
  }
}

export class Agent extends Daemon {
  readonly url: string;
  readonly stateDir = join(this.dir, 'state');
  readonly dbFile = join(this.stateDir, 'agent.db');

  constructor(
    dir: string,
    readonly name: string,
    readonly port: number,
    address: string,
    options: DaemonOptions,
  ) {
    const base = `main_server_address ${address}\nlocal_server_name ${name}\nlocal_server_port ${port}`;
    super('local', dir, base, options);
    this.url = `http://127.0.0.1:${port}`;
  }

  check(uid: string, dst = 'site.example') {
    return fetch(`${this.url}/check?${new URLSearchParams({ uid, dst })}`);
  }

  /** `POST /usage`, which must succeed. */
  async use(uid: string, down: number, more: { dst?: string; up?: number; id?: string } = {}) {
    const body = JSON.stringify({ uid, dst: 'site.example', down, up: 0, ...more });
    const response = await fetch(`${this.url}/usage`, { method: 'POST', body });
    if (response.status !== 204) throw new Error(`${response.status} ${await response.text()}`);
  }
}

export class Fleet {
  readonly dir = mkdtempSync(join(tmpdir(), 'weir-'));
  private readonly daemons: (Master | Agent)[] = [];
  private closed = false;

  /** `clock` is for the servers. Agents take the date from their master. */
  constructor(private readonly clock: string[] = []) {}

  async master(options: DaemonOptions & { rules: string; port?: number }) {
    const port = options.port ?? (await freePort());
    const dir = join(this.dir, `master-${port}`);
    const master = new Master(dir, port, await freePort(), { ...options, clock: this.clock });
    master.writeRules(options.rules);
    return this.add(master, options);
  }

  /** An agent of one server, or of a list. Anything with a `port` will do, such as a relay. */
  async agent(
    servers: { port: number } | { port: number }[],
    options: DaemonOptions & { name?: string } = {},
  ) {
    const port = await freePort();
    const address = [servers].flat().map((server) => `127.0.0.1:${server.port}`);
    const name = options.name ?? `agent-${port}`;
    const dir = join(this.dir, `agent-${port}`);
    return this.add(new Agent(dir, name, port, address.join(','), options), options);
  }

  /** What every daemon has printed. */
  logs() {
    return this.daemons.map(({ dir, child }) => `--- ${dir}\n${child?.output ?? ''}`).join('\n');
  }

  async close() {
    this.closed = true;
    await Promise.all(this.daemons.map((daemon) => daemon.kill()));
    rmSync(this.dir, { recursive: true, force: true, maxRetries: 3 });
  }

  private async add<One extends Master | Agent>(daemon: One, { start = true }: DaemonOptions) {
    // A test that has timed out runs on, and nothing would stop what it starts then.
    if (this.closed) throw new Error('The fleet is closed');
    this.daemons.push(daemon);
    if (start) await daemon.start();
    return daemon;
  }
}
