import { randomUUID } from 'node:crypto';
import { existsSync } from 'node:fs';
import { request as httpRequest, type IncomingMessage } from 'node:http';
import { request as httpsRequest } from 'node:https';
import { hostname } from 'node:os';
import { text } from 'node:stream/consumers';
import type { Command } from 'commander';
import type { Page } from '../master/admin/answers.js';
import { readToken } from '../master/token-file.js';
import {
  DEFAULT_MASTER_CONFIG,
  loadAdminAccess,
  type AdminAccess,
} from '../shared/config/master.js';
import { codeOf, Failure, messageOf } from '../shared/failure.js';
import { formatLocalEndpoint } from '../shared/net/address.js';

const IDLE_TIMEOUT_MS = 60_000;
const STREAM_IDLE_TIMEOUT_MS = 10 * 60_000;

export interface AdminOptions {
  readonly config?: string;
  readonly url?: string;
  readonly tokenFile?: string;
}

export type Query = Record<string, string | undefined>;

export type ChangeMethod = 'POST' | 'PUT' | 'PATCH' | 'DELETE';

export function currentActor(): string {
  return `${process.env.SUDO_USER ?? process.env.USER ?? 'weir'}@${hostname()}`;
}

/** A server's admin port has this origin when it is reached from the same machine. */
export function adminOrigin({ admin }: AdminAccess): string {
  return `http://${formatLocalEndpoint(admin)}`;
}

/** A command finds its master by these options. */
export function withAdminOptions(command: Command): Command {
  return command
    .option('-c, --config <file>', `the master's config (default: ${DEFAULT_MASTER_CONFIG})`)
    .option('--url <url>', "a remote master's admin address")
    .option('--token-file <file>', 'its admin token');
}

/** The server has answered that the request is wrong, so it has changed nothing. */
export class Rejected extends Failure {}

/** No answer came, so the server may be down. */
export class Unreachable extends Failure {}

export class AdminClient {
  private constructor(
    private readonly base: URL,
    private readonly token: string,
  ) {}

  static from(command: Command): AdminClient {
    const options = command.opts<AdminOptions>();
    let { url, tokenFile } = options;
    if (!url || !tokenFile) {
      if (!options.config && !existsSync(DEFAULT_MASTER_CONFIG)) {
        const help = "error: name the master's config with -c, or give --url and --token-file";
        command.error(help, { exitCode: 2 });
      }
      const file = options.config ?? DEFAULT_MASTER_CONFIG;
      const config = loadAdminAccess(file);
      if (config.hasErrors)
        console.error(`warning: ${file} has errors; try: weir check -c ${file}`);
      url ??= adminOrigin(config);
      tokenFile ??= config.adminTokenFile;
    }
    if (!/^https?:\/\//i.test(url) || !URL.canParse(url)) {
      command.error('error: --url must look like http://host:8006', { exitCode: 2 });
    }
    if (!options.tokenFile && !existsSync(tokenFile)) {
      throw new Failure(`there is no admin token at ${tokenFile}; has the master been started?`);
    }
    return new AdminClient(new URL(url.replace(/\/*$/, '/')), readToken(tokenFile));
  }

  async get<Answer>(route: string, query: Query = {}): Promise<Answer> {
    return this.json(await this.open('GET', route, query));
  }

  async post<Answer>(route: string, body: unknown = {}): Promise<Answer> {
    return this.json(await this.open('POST', route, {}, { body: JSON.stringify(body) }));
  }

  /** A change always has an `id`. If its outcome is unknown, the error says how to repeat it. */
  async change<Answer>(
    method: ChangeMethod,
    route: string,
    given: { id?: string },
  ): Promise<Answer> {
    const fields = { ...given, id: given.id ?? randomUUID(), actor: currentActor() };
    const [query, body] = method === 'DELETE' ? [fields] : [{}, JSON.stringify(fields)];
    try {
      return await this.json(await this.open(method, route, query, { body }));
    } catch (error) {
      if (error instanceof Rejected) throw error;
      const advice = `To repeat it without counting it twice, add --id ${fields.id}`;
      throw new Failure(`${messageOf(error)}\n${advice}`);
    }
  }

  async *pages<Item>(route: string, query: Query): AsyncGenerator<Item[]> {
    let cursor: string | undefined;
    do {
      const page = await this.get<Page<Item>>(route, { ...query, cursor });
      yield page.items;
      cursor = page.next ?? undefined;
    } while (cursor);
  }

  /** A long answer is given piece by piece, and throws a Failure if it breaks off. */
  async *stream(route: string, query: Query): AsyncGenerator<string> {
    const response = await this.open('GET', route, query);
    try {
      yield* response.setEncoding('utf8');
    } catch (error) {
      throw new Failure(`the answer broke off, so the output is incomplete: ${messageOf(error)}`);
    }
  }

  /** Only a successful response is returned, and its body is still unread. */
  async open(
    method: string,
    route: string,
    query: Query,
    { body, timeoutMs = IDLE_TIMEOUT_MS }: { body?: string | Buffer; timeoutMs?: number } = {},
  ): Promise<IncomingMessage> {
    const url = new URL(`api/${route}`, this.base);
    for (const [key, value] of Object.entries(query)) {
      if (value !== undefined) url.searchParams.set(key, value);
    }
    const headers = { authorization: `Bearer ${this.token}`, 'content-type': 'application/json' };
    const send = url.protocol === 'https:' ? httpsRequest : httpRequest;
    const response = await new Promise<IncomingMessage>((resolve, reject) => {
      const request = send(url, { method, headers, timeout: timeoutMs }, resolve);
      request.on('timeout', () => request.destroy(new Error('it does not answer')));
      // Once the answer has begun, a pause may be our own, as when a pager is not reading.
      request.on('response', () => request.setTimeout(Math.max(timeoutMs, STREAM_IDLE_TIMEOUT_MS)));
      request.on('error', (error) => reject(this.unreachable(error))).end(body);
    });
    if (response.statusCode === 200) return response;
    const Kind = response.statusCode! < 500 ? Rejected : Failure;
    const { error } = await this.json<{ error?: string }>(response);
    if (error === 'no such route') throw new Kind(`${error}; is that server of an older release?`);
    throw new Kind(error ?? `${this.base.origin} answered HTTP ${response.statusCode}`);
  }

  private async json<Answer>(response: IncomingMessage): Promise<Answer> {
    const body = await text(response).catch((error: unknown) => {
      throw this.unreachable(error);
    });
    try {
      return JSON.parse(body) as Answer;
    } catch {
      const status = `HTTP ${response.statusCode}`;
      throw new Failure(`${this.base.origin} is not a Weir admin port (${status}, without JSON)`);
    }
  }

  private unreachable(error: unknown): Failure {
    const cause = codeOf(error) === 'ECONNREFUSED' ? 'is it running?' : messageOf(error);
    return new Unreachable(`cannot reach the master at ${this.base.origin}: ${cause}`);
  }
}
