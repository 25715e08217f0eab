import type { IncomingMessage, OutgoingHttpHeaders, ServerResponse } from 'node:http';
import type { Logger } from 'pino';
import type { Registry } from 'prom-client';
import type { ObjectEntries } from 'valibot';
import type { TokenRole } from '../../../shared/accounts/roles.js';
import { KIB } from '../../../shared/bytes.js';
import type { MasterConfig } from '../../../shared/config/types.js';
import { HttpError, parseJson, readBody } from '../../../shared/net/http.js';
import type { RouteKey } from '../../../shared/net/routing.js';
import { adminUrlOf } from '../../monitoring/replicas.js';
import type { TrafficMeter } from '../../monitoring/traffic.js';
import type { Reloader } from '../../policy/reloader.js';
import type { PostgresStore } from '../../postgres/store.js';
import type { QueryRunner } from '../../queries/query-runner.js';
import type { Server } from '../../server.js';
import type { DiskStore } from '../../storage/disk-store.js';
import { readFields, type Values } from './fields.js';
import type { Caller } from './roles.js';

const MAX_BODY_BYTES = 16 * KIB;

export interface AdminContext {
  readonly config: MasterConfig;
  readonly server: Server;
  readonly store: DiskStore | PostgresStore;
  readonly reloader: Reloader;
  readonly queries: QueryRunner;
  readonly traffic: TrafficMeter;
  readonly metrics: Registry;
  readonly log: Logger;
  readonly reopenLogs: () => void;
}

export interface Call {
  readonly caller: Caller;
  /** This is the `{name}` in the route's path. */
  readonly name: string;
  readonly query: URLSearchParams;
  readonly request: IncomingMessage;
  readonly response: ServerResponse;
}

/** A route under `/api/` needs a token. */
export interface Route extends RouteKey {
  /** The token needs at least this role. By default a GET needs `read`, and any other `admin`. */
  readonly role?: TokenRole;
  /** Among many masters, such a route does not wait for the others to write out their usage. */
  readonly needsNoUsage?: boolean;
  /** The fields come from the query, and those of a change also from its JSON body. */
  readonly fields?: ObjectEntries;
  /** A handler returns the JSON of a 200, or undefined if it has written the response itself. */
  handle(call: Call, context: AdminContext): unknown;
}

export function roleOf({ role, method }: Route): TokenRole {
  return role ?? (method === 'GET' ? 'read' : 'admin');
}

/** The details join the message in the JSON answer, for programs to read. */
export class DetailedError extends HttpError {
  constructor(
    status: number,
    message: string,
    readonly details: object,
  ) {
    super(status, message);
  }
}

export function getRoute<Fields extends ObjectEntries>(
  path: string,
  fields: Fields,
  answer: (values: Values<Fields>, context: AdminContext, call: Call) => unknown,
  { role }: Pick<Route, 'role'> = {},
): Route {
  const handle: Route['handle'] = (call, context) =>
    answer(readFields(fields, call.query), context, call);
  return { method: 'GET', path, role, fields, handle };
}

/** Only the master may change data, so `answer` never runs on a replica. */
export function changeRoute<Fields extends ObjectEntries>(
  path: string,
  fields: Fields,
  answer: (values: Values<Fields>, context: AdminContext, call: Call) => unknown,
  { method = 'POST', role }: Partial<Pick<Route, 'method' | 'role'>> = {},
): Route {
  async function handle(call: Call, context: AdminContext): Promise<unknown> {
    const values = readFields(fields, await entriesOf(call, method, fields));
    requireMaster(context.server);
    return answer(values, context, call);
  }
  return { method, path, role, fields, handle };
}

/**
 * A field counts wherever it is given, or a lost `id` would let a retry count twice. Beside a body,
 * clients of 0.2.0 may have anything else in the query. A PUT needs a body, as an empty one would
 * make an account or a plan without limits.
 */
async function entriesOf(
  { request, query }: Call,
  method: string,
  fields: ObjectEntries,
): Promise<[string, unknown][]> {
  const bytes = await readBody(request, MAX_BODY_BYTES);
  const body = bytes.length === 0 && ['POST', 'DELETE'].includes(method) ? {} : parseJson(bytes);
  if (typeof body !== 'object' || body === null || Array.isArray(body)) {
    throw new HttpError(400, 'the body must be a JSON object');
  }
  const inQuery = [...query].filter(([name]) => bytes.length === 0 || Object.hasOwn(fields, name));
  return [...inQuery, ...Object.entries(body)];
}

export function requireMaster({ cluster, partitions }: Server): void {
  if (partitions?.ready === false)
    throw new HttpError(503, 'this master cannot reach its database; see "weir status"');
  if (!cluster.ready) throw new HttpError(503, 'this server is still catching up');
  if (cluster.role === 'master') return;
  if (!cluster.master) throw new HttpError(503, 'this server is a replica, and has no master now');
  const { index, host, adminPort } = cluster.master;
  const url = adminUrlOf(host, adminPort);
  throw new DetailedError(
    409,
    `this server is a replica; send changes to the master, server ${index} at ${url}`,
    { master: { index, url } },
  );
}

export function downloadHeaders(type: string, fileName: string): OutgoingHttpHeaders {
  return {
    'Content-Type': type,
    'Content-Disposition': `attachment; filename="${fileName}"`,
    'Cache-Control': 'no-store',
    'X-Content-Type-Options': 'nosniff',
  };
}
