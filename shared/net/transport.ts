// A pluggable transport is a program that disguises a TCP connection. Weir runs it as Tor does, by
// version 1 of the specification: settings go in by the environment, and results come out as lines.
import { spawn, type ChildProcess } from 'node:child_process';
import { lookup } from 'node:dns/promises';
import { mkdirSync, writeFileSync } from 'node:fs';
import type { Socket } from 'node:net';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import type { Logger } from 'pino';
import { codeOf, Failure, messageOf } from '../failure.js';
import { asToken } from '../text/tokenizer.js';
import { endpointOfUrl, formatEndpoint, type Endpoint } from './address.js';
import { MAX_SOCKS_FIELD_BYTES, tunnelThrough } from './tunnel.js';

const START_WAIT_MS = 10_000;
/** A program that keeps ending is started at most this often. */
const RESTART_MS = 1000;
const STOP_WAIT_MS = 1000;
const MAX_QUOTED_LENGTH = 300;

export interface TransportConfig {
  readonly name: string;
  readonly program: string;
  /** Each is `KEY=VALUE`, with the specification's escapes. */
  readonly args: readonly string[];
}

export interface ClientTransport {
  /** The socket is as `tunnelThrough` gives it. */
  connect(target: Endpoint, signal: AbortSignal): Promise<Socket>;
  close(): Promise<void>;
}

export async function startClientTransport(
  config: TransportConfig,
  stateDir: string,
  log: Logger,
): Promise<ClientTransport> {
  const settings = { TOR_PT_CLIENT_TRANSPORTS: config.name };
  const program = new Program('main_server_transport', config, stateDir, settings, log);
  await program.start();
  // The arguments fill the user name, and then the password, which is a NUL if nothing is left.
  const args = config.args.join(';');
  const password = args.slice(MAX_SOCKS_FIELD_BYTES) || '\0';
  const login = args ? { userId: args.slice(0, MAX_SOCKS_FIELD_BYTES), password } : undefined;
  return {
    async connect(target, signal) {
      const [protocol, address] = program.method ?? [];
      if (!address) throw new Failure(`${config.program} is not running`);
      if (protocol !== 'socks5') throw new Failure(`${config.program} does not offer SOCKS5`);
      const proxy = { ...endpointOfUrl(new URL(`socks5://${address}`)), scheme: 'socks5h:', login };
      try {
        return await tunnelThrough([proxy], target, signal);
      } catch (error) {
        signal.throwIfAborted();
        const cause = messageOf(error).replace(/^.*?: /, '');
        throw new Failure(`${config.name} failed (${cause}); check the server's address and args=`);
      }
    },
    close: () => program.close(),
  };
}

/** The transport passes its callers on to `target`, and keeps its keys in `stateDir`. */
export async function startServerTransport(
  config: TransportConfig & { readonly listen: Endpoint },
  target: Endpoint,
  stateDir: string,
  log: Logger,
): Promise<{ close(): Promise<void> }> {
  const { name, args, listen } = config;
  const host = ['::', '0.0.0.0'].includes(target.host) ? '127.0.0.1' : target.host;
  const settings = {
    TOR_PT_SERVER_TRANSPORTS: name,
    TOR_PT_SERVER_BINDADDR: `${name}-${await numeric(listen)}`,
    TOR_PT_SERVER_TRANSPORT_OPTIONS: args.map((arg) => `${name}:${arg}`).join(';'),
    TOR_PT_ORPORT: await numeric({ ...target, host }),
  };
  const program = new Program('listen_transport', config, stateDir, settings, log);
  const method = await program.start();
  const printed = method.find((word) => word.startsWith('ARGS:'))?.replace('ARGS:', ' args=') ?? '';
  // Whoever has the arguments can tell what listens on the port, so they stay out of the log.
  const file = join(stateDir, 'agent.conf');
  try {
    const line = `main_server_transport ${name} ${asToken(config.program)}${printed}\n`;
    writeFileSync(file, line, { mode: 0o600 });
  } catch (error) {
    await program.close();
    throw new Failure(`listen_transport: cannot write ${file}: ${messageOf(error)}`);
  }
  log.info(`${name} listens on ${formatEndpoint(listen)}; agents need the line in ${file}`);
  return program;
}

async function numeric({ host, port }: Endpoint): Promise<string> {
  try {
    return formatEndpoint({ host: (await lookup(host)).address, port });
  } catch {
    throw new Failure(`listen_transport: the host name ${host} is not known`);
  }
}

/** Once the program has started well, it is started again whenever it ends. */
class Program {
  /** These are the words after the transport's name in its `CMETHOD` or `SMETHOD` line. */
  method: string[] | undefined;

  private child: ChildProcess | undefined;
  private restart: NodeJS.Timeout | undefined;
  private startedAtMs = 0;
  private closed = false;
  private loggedCause: string | undefined;

  constructor(
    private readonly directive: string,
    private readonly config: TransportConfig,
    private readonly stateDir: string,
    private readonly settings: Record<string, string>,
    private readonly log: Logger,
  ) {}

  async start(): Promise<string[]> {
    this.startedAtMs = performance.now();
    try {
      const child = (this.child = this.spawn());
      this.method = await methodOf(child, this.config.name);
      this.loggedCause = undefined;
      child.once('close', (code, signal) =>
        this.startAgain(`${this.config.program} ended with ${signal ?? `status ${code}`}`),
      );
      return this.method;
    } catch (error) {
      this.child?.kill('SIGKILL');
      const cause = codeOf(error) === 'ENOENT' ? 'it is not installed' : messageOf(error);
      throw new Failure(`${this.directive}: cannot start ${this.config.program}: ${cause}`);
    }
  }

  async close(): Promise<void> {
    const { child } = this;
    this.closed = true;
    clearTimeout(this.restart);
    if (!child?.pid || child.exitCode !== null || child.signalCode !== null) return;
    const deadline = setTimeout(() => child.kill('SIGKILL'), STOP_WAIT_MS);
    await new Promise((resolve) => child.once('exit', resolve).stdin!.end());
    clearTimeout(deadline);
  }

  private spawn(): ChildProcess {
    mkdirSync(this.stateDir, { recursive: true, mode: 0o700 });
    const env = {
      // The rest of the environment may hold Weir's secrets.
      PATH: process.env.PATH,
      TOR_PT_MANAGED_TRANSPORT_VER: '1',
      TOR_PT_STATE_LOCATION: this.stateDir,
      // With this, the program ends even if Weir is killed.
      TOR_PT_EXIT_ON_STDIN_CLOSE: '1',
      ...this.settings,
    };
    // In a process group of its own it outlives a Ctrl-C, and carries the last reports.
    const child = spawn(this.config.program, { env, detached: true });
    child.stdin?.on('error', () => {});
    return child;
  }

  private startAgain(cause: string): void {
    this.method = undefined;
    if (this.closed) return;
    if (cause !== this.loggedCause) this.log.error(`${cause}; starting it again`);
    this.loggedCause = cause;
    this.restart = setTimeout(
      () => void this.start().catch((error: unknown) => this.startAgain(messageOf(error))),
      Math.max(0, this.startedAtMs + RESTART_MS - performance.now()),
    );
  }
}

function methodOf(child: ChildProcess, name: string): Promise<string[]> {
  let deadline: NodeJS.Timeout;
  return new Promise<string[]>((resolve, reject) => {
    const fail = (cause: string): void => reject(new Error(cause.slice(0, MAX_QUOTED_LENGTH)));
    deadline = setTimeout(fail, START_WAIT_MS, `it was not ready in ${START_WAIT_MS / 1000} s`);
    let complaint = '';
    child.on('error', reject).once('close', () => fail(complaint.trim() || 'it ended at once'));
    child.stderr!.on('data', (text: Buffer) => (complaint ||= text.toString()));
    const lines = createInterface(child.stdout!).on('line', (line) => {
      const [keyword = '', subject, ...rest] = line.split(' ');
      if (keyword.endsWith('-ERROR')) fail(line);
      else if (/^[CS]METHODS$/.test(keyword)) fail(`it does not offer ${name}`);
      else if (/^[CS]METHOD$/.test(keyword) && subject === name) {
        // Later output is dropped, so that it can neither fill the pipe nor use memory.
        lines.close();
        child.stdout!.resume();
        resolve(rest);
      }
    });
  }).finally(() => clearTimeout(deadline));
}
