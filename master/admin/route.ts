import type { IncomingMessage, ServerResponse } from 'node:http';
import type { Logger } from 'pino';
import type { Registry } from 'prom-client';
import type { MasterConfig } from '../../shared/config/types.js';
import { HttpError } from '../../shared/net/http.js';
import type { RouteKey } from '../../shared/net/routing.js';
import type { TrafficMeter } from '../monitoring/traffic.js';
import type { Reloader } from '../policy/reloader.js';
import type { QueryRunner } from '../queries/query-runner.js';
import type { Server } from '../server.js';
import type { DiskStore } from '../storage/disk-store.js';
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
