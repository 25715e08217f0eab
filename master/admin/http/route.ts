import type { IncomingMessage, OutgoingHttpHeaders, ServerResponse } from 'node:http';
import type { Logger } from 'pino';
import type { Registry } from 'prom-client';
import { KIB } from '../../../shared/bytes.js';
import type { MasterConfig } from '../../../shared/config/types.js';
import { HttpError, readJson } from '../../../shared/net/http.js';
import type { RouteKey } from '../../../shared/net/routing.js';
import { adminUrlOf } from '../../monitoring/replicas.js';
import type { TrafficMeter } from '../../monitoring/traffic.js';
import type { Reloader } from '../../policy/reloader.js';
import type { QueryRunner } from '../../queries/query-runner.js';
import type { Server } from '../../server.js';
import type { DiskStore } from '../../storage/disk-store.js';
import { readFields, type Fields, type Values } from './fields.js';

/** The running server, as the admin routes see it. */
export interface AdminContext {
  readonly config: MasterConfig;
  readonly server: Server;
  readonly store: DiskStore;
  readonly reloader: Reloader;
  readonly queries: QueryRunner;
  readonly traffic: TrafficMeter;
  readonly metrics: Registry;
  readonly log: Logger;
  readonly reopenLogs: () => void;
}

export interface Call {
  readonly query: URLSearchParams;
  readonly request: IncomingMessage;
  readonly response: ServerResponse;
}

/** Those under `/api/` need the token. */
export interface Route extends RouteKey {
  /** What it takes: from the query of a GET, and from the JSON body of a POST. */
  readonly fields?: Fields;
  /** Gives the JSON of a 200, or undefined having answered itself. An `HttpError` is its status. */
  handle(call: Call, context: AdminContext): unknown;
}

/** An error whose JSON has more for a program to read than the message. */
export class DetailedError extends HttpError {
  constructor(
    status: number,
    message: string,
    readonly details: object,
  ) {
    super(status, message);
  }
}

/** A GET route whose query has been checked by the time that `answer` runs. */
export function getRoute<Taken extends Fields>(
  path: string,
  fields: Taken,
  answer: (values: Values<Taken>, context: AdminContext, call: Call) => unknown,
): Route {
  return {
    method: 'GET',
    path,
    fields,
    handle: (call, context) => answer(readFields(fields, call.query), context, call),
  };
}

export function downloadHeaders(type: string, fileName: string): OutgoingHttpHeaders {
  return {
    'Content-Type': type,
    'Content-Disposition': `attachment; filename="${fileName}"`,
    'Cache-Control': 'no-store',
    'X-Content-Type-Options': 'nosniff',
  };
}

// What the routes that change the master's data have in common.

const MAX_BODY_BYTES = 16 * KIB;

export async function readBody<Taken extends Fields>(
  fields: Taken,
  { request }: Call,
): Promise<Values<Taken>> {
  const body = await readJson(request, MAX_BODY_BYTES);
  if (typeof body !== 'object' || body === null || Array.isArray(body)) {
    throw new HttpError(400, 'the body must be a JSON object');
  }
  return readFields(fields, Object.entries(body));
}

export function requireMaster({ cluster }: Server): void {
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
