import { createServer, type Socket } from 'node:net';
import { Counter, Gauge, type Registry } from 'prom-client';
import type { Endpoint } from '../../../shared/config/types.js';
import { messageOf } from '../../../shared/failure.js';
import { formatEndpoint } from '../../../shared/net/address.js';
import { listen } from '../../../shared/net/listen.js';
import type { Gate } from '../../gate.js';
import type { FrontEnd, FrontEndContext } from '../front-end.js';
import { openUsers, type Users } from '../users/users.js';
import { Client } from './client.js';
import { REMOVED, STOPPING, type Notice } from './notices.js';
import type { Timeouts } from './timeouts.js';

const MAX_CONNECTIONS = 20_000;
const WARNING_INTERVAL_MS = 5_000;

type Resource = { close(): Promise<void> };

/** What the three proxies have in common: a port, its clients, their time-outs and the drain. */
export class Listener implements FrontEnd {
  readonly gate: Gate;
  draining = false;
  private readonly name: string;
  private readonly clients = new Set<Client>();
  private readonly resources: Resource[] = [];
  private readonly server = createServer({ allowHalfOpen: true, noDelay: true, keepAlive: true });
  private readonly connections: Gauge.Internal<string>;
  private readonly upstreamErrors: Counter.Internal;
  private sweeper: NodeJS.Timeout | undefined;
  private emptied: (() => void) | undefined;
  private warnedAtMs = -Infinity;

  constructor(
    private readonly directive: string,
    private readonly endpoint: Endpoint,
    private readonly context: FrontEndContext,
    readonly timeouts: Timeouts,
  ) {
    const address = formatEndpoint(endpoint);
    const { connections, upstreamErrors } = proxyMetrics(context.metrics);
    this.gate = context.gate;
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
      await listen(this.server, this.endpoint, this.directive);
    } catch (error) {
      await this.close(0);
      throw error;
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

  /** Reads and follows `users=`, if there is one. Removing a user ends their connections. */
  async loadUsers(file: string | undefined): Promise<Users | undefined> {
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
    const client = new Client(this, socket);
    this.clients.add(client);
    this.connections.set(this.clients.size);
    // A connection that was reset before it was accepted has no address, and so no user.
    if (client.address) serve(client);
    else socket.destroy();
  }

  private untilEmpty(timeoutMs: number): Promise<void> {
    return new Promise((resolve) => {
      if (this.clients.size === 0) return resolve();
      const timer = setTimeout(resolve, timeoutMs);
      this.emptied = () => resolve(clearTimeout(timer));
    });
  }

  /** Clients can cause warnings at will, so only one in each interval reaches the log. */
  private warn(text: string): void {
    if (performance.now() - this.warnedAtMs < WARNING_INTERVAL_MS) return;
    this.warnedAtMs = performance.now();
    this.context.log.warn(`${this.name}: ${text}`);
  }
}

function proxyMetrics(registry: Registry): { connections: Gauge; upstreamErrors: Counter } {
  const common = { labelNames: ['proxy', 'listen'], registers: [registry] };
  const open = { name: 'weir_proxy_connections', help: 'Client connections that are open.' };
  const failed = {
    name: 'weir_proxy_upstream_errors_total',
    help: 'Requests and tunnels whose upstream failed or timed out.',
  };
  return {
    connections:
      (registry.getSingleMetric(open.name) as Gauge | undefined) ??
      new Gauge({ ...open, ...common }),
    upstreamErrors:
      (registry.getSingleMetric(failed.name) as Counter | undefined) ??
      new Counter({ ...failed, ...common }),
  };
}
