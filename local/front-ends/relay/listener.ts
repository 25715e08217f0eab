import { createServer, type Socket } from 'node:net';
import { Counter, Gauge, type Registry } from 'prom-client';
import type { LoginConfig, ProxyConfig } from '../../../shared/config/types.js';
import { messageOf } from '../../../shared/failure.js';
import { sharedMetric } from '../../../shared/metrics.js';
import {
  formatSocketAddress,
  rangeMatcher,
  UNIX_PEER,
  unmapAddress,
} from '../../../shared/net/address.js';
import { listen } from '../../../shared/net/listen.js';
import type { Gate } from '../../gate.js';
import type { FrontEnd, FrontEndContext } from '../front-end.js';
import { openAccountLogins } from '../users/account-logins.js';
import { openUsers, type Users } from '../users/users.js';
import { Client } from './client.js';
import { REMOVED, STOPPING, type Notice } from './notices.js';
import { parseProxyHeader } from './proxy-protocol.js';
import type { Timeouts } from './timeouts.js';
import { limitUnsentBytes } from './unsent-limit.js';

const MAX_CONNECTIONS = 20_000;
const WARNING_INTERVAL_MS = 5_000;

type Resource = { close(): Promise<void> };

/** What the three proxies have in common: a port, its clients, their time-outs and the drain. */
export class Listener implements FrontEnd {
  readonly gate: Gate;
  readonly timeouts: Timeouts;
  readonly trusts: (address: string) => boolean;
  draining = false;
  readonly name: string;
  private readonly clients = new Set<Client>();
  private readonly resources: Resource[] = [];
  private readonly server = createServer({ allowHalfOpen: true, noDelay: true, keepAlive: true });
  private readonly connections: Gauge.Internal<string>;
  private readonly upstreamErrors: Counter.Internal;
  private sweeper: NodeJS.Timeout | undefined;
  private emptied: (() => void) | undefined;
  private warnedAtMs = -Infinity;
  private crashedAtMs = -Infinity;

  constructor(
    private readonly directive: string,
    readonly config: ProxyConfig,
    private readonly context: FrontEndContext,
    defaults: Timeouts,
  ) {
    const address = formatSocketAddress(config.listen);
    const { connections, upstreamErrors } = proxyMetrics(context.metrics);
    this.gate = context.gate;
    this.timeouts = { ...defaults, ...config.timeouts };
    this.trusts = rangeMatcher(config.trust ?? []);
    this.name = `${directive} ${address}`;
    this.connections = connections.labels(directive, address);
    this.upstreamErrors = upstreamErrors.labels(directive, address);
    this.connections.set(0);
    this.upstreamErrors.inc(0);
  }

  /** Runs `prepare`, which gives the handler of new clients, then listens. A failure leaves nothing open. */
  async start(prepare: () => Promise<(client: Client) => void>): Promise<FrontEnd> {
    try {
      const serve = await prepare();
      this.server.on('connection', (socket) => this.accept(socket, serve));
      await listen(this.server, this.config.listen, this.directive);
    } catch (error) {
      await this.close(0);
      throw error;
    }
    try {
      if ('port' in this.config.listen) limitUnsentBytes(this.server);
    } catch (error) {
      this.context.log.warn(
        `${this.name}: a client that hangs up may be charged for megabytes that were never sent (${messageOf(error)})`,
      );
    }
    this.server.on('error', (error) => this.warn(messageOf(error)));
    this.sweeper = setInterval(() => {
      for (const client of this.clients) client.tick();
    }, this.timeouts.tickMs);
    this.context.log.info(`${this.name} is listening`);
    return this;
  }

  /** Closes `resource` when the listener stops, after its last client has gone. */
  own<T extends Resource>(resource: T): T {
    this.resources.push(resource);
    return resource;
  }

  forget(client: Client): void {
    this.clients.delete(client);
    this.connections.set(this.clients.size);
    if (this.clients.size === 0) this.emptied?.();
  }

  /** Opens `auth=` or `users=`, if there is one. Removing a user from the file ends their connections. */
  async loadUsers({ usersFile: file, auth }: LoginConfig): Promise<Users | undefined> {
    if (auth) return this.own(openAccountLogins(this.name, this.context));
    if (file === undefined) return undefined;
    const cutRemoved = (names: ReadonlySet<string>): void => {
      for (const client of this.clients) {
        if (client.user !== undefined && names.has(client.user)) client.cut(REMOVED);
      }
    };
    return this.own(await openUsers(file, this.name, this.context, cutRemoved));
  }

  upstreamFailed(notice: Notice, cause: unknown): void {
    if (notice.status < 500) return;
    this.upstreamErrors.inc();
    this.warn(`${notice.message} (${messageOf(cause)})`);
  }

  crashed(err: unknown): void {
    if (performance.now() - this.crashedAtMs < WARNING_INTERVAL_MS) return;
    this.crashedAtMs = performance.now();
    this.context.log.error({ err }, `${this.name}: an internal error ended one connection`);
  }

  async close(drainMs: number): Promise<void> {
    this.draining = true;
    this.server.close();
    for (const client of this.clients) if (!client.stage) client.socket.destroy();
    await this.untilEmpty(drainMs);
    for (const client of this.clients) client.cut(STOPPING);
    await this.untilEmpty(this.timeouts.flushMs);
    for (const client of this.clients) client.socket.destroy();
    await this.untilEmpty(this.timeouts.flushMs);
    clearInterval(this.sweeper);
    await Promise.all(this.resources.splice(0).map((resource) => resource.close()));
  }

  private accept(socket: Socket, serve: (client: Client) => void): void {
    if (this.clients.size >= MAX_CONNECTIONS) {
      this.warn(`turning clients away: ${MAX_CONNECTIONS} connections are open`);
      socket.destroy();
      return;
    }
    const peer = 'path' in this.config.listen ? UNIX_PEER : socket.remoteAddress;
    // A connection that was reset before it was accepted has no address, and so no user.
    if (!peer) return void socket.destroy();
    const client = new Client(this, socket, unmapAddress(peer));
    this.clients.add(client);
    this.connections.set(this.clients.size);
    const start = (): void => client.run(() => serve(client));
    if (client.trusted && this.config.proxyProtocol) this.readProxyHeader(client, start);
    else start();
  }

  /** Leaves the socket as it was when accepted, with the bytes after the header still to be read. */
  private readProxyHeader(client: Client, then: () => void): void {
    const { socket } = client;
    let bytes = Buffer.alloc(0);
    const ended = (): void => void socket.destroy();
    const readable = (): void => {
      const chunk = socket.read(socket.readableLength) as Buffer | null;
      if (!chunk) return;
      bytes = Buffer.concat([bytes, chunk]);
      const header = parseProxyHeader(bytes);
      if (header === 'incomplete') return;
      if (header === 'invalid') {
        this.warn(`${client.address} sent no valid PROXY header, which proxy_protocol=on requires`);
        return ended();
      }
      socket.off('readable', readable).off('end', ended);
      if (header.length < bytes.length) socket.unshift(bytes.subarray(header.length));
      if (header.source) client.setPeer(header.source);
      // A balancer also names nobody for a client on a Unix socket, whose headers it passes on.
      else client.trusted = false;
      // The stream notes only on the next tick that it has no `readable` listener.
      process.nextTick(() => socket.destroyed || then());
    };
    socket.on('readable', readable).on('end', ended);
  }

  private untilEmpty(timeoutMs: number): Promise<void> {
    return new Promise((resolve) => {
      if (this.clients.size === 0) return resolve();
      const timer = setTimeout(resolve, timeoutMs);
      this.emptied = () => resolve(clearTimeout(timer));
    });
  }

  /** Clients can cause warnings at will, so only one in each interval reaches the log. */
  warn(text: string): void {
    if (performance.now() - this.warnedAtMs < WARNING_INTERVAL_MS) return;
    this.warnedAtMs = performance.now();
    this.context.log.warn(`${this.name}: ${text}`);
  }
}

function proxyMetrics(registry: Registry): { connections: Gauge; upstreamErrors: Counter } {
  const labelNames = ['proxy', 'listen'];
  return {
    connections: sharedMetric(Gauge, registry, {
      name: 'weir_proxy_connections',
      help: 'Client connections that are open.',
      labelNames,
    }),
    upstreamErrors: sharedMetric(Counter, registry, {
      name: 'weir_proxy_upstream_errors_total',
      help: 'Requests and tunnels whose upstream failed or timed out.',
      labelNames,
    }),
  };
}
