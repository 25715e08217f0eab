import { AsyncResource } from 'node:async_hooks';
import type { IncomingMessage, ServerResponse } from 'node:http';
import type { Socket } from 'node:net';
import { isDeepStrictEqual } from 'node:util';
import { getOrAdd } from '../../../shared/collections.js';
import { dstOf, headerValue } from '../../front-ends/http/identity.js';
import { rateLimitFields } from '../../front-ends/http/rate-limit.js';
import { badRequest, refusalPage } from '../../front-ends/http/refusal.js';
import { targetOf } from '../../front-ends/http/target.js';
import type { Refusal, Request } from '../../gate.js';
import type { OpenRequests } from '../open-requests.js';
import { CutError, type Middleware, type MiddlewareOptions } from '../api.js';
import { checkedRequest, invalidArgument } from '../arguments.js';
import type { OpenTransfer } from '../open-transfer.js';
import { abortResponse } from './abort-response.js';
import { RequestBody } from './request-body.js';
import { ResponseBody } from './response-body.js';

type Admit = (asked: Request, done: (outcome: OpenTransfer | Refusal) => void) => void;

/** A mount records that one middleware of one agent is metering a request. */
interface Mount {
  readonly requests: OpenRequests;
  readonly asked: Request;
  readonly transfer: OpenTransfer;
}

const mountsByRequest = new WeakMap<IncomingMessage, Mount[]>();

export function createMiddleware<In extends IncomingMessage>(
  requests: OpenRequests,
  options: MiddlewareOptions<In>,
): Middleware<In> {
  const { uid = addressOf, address = addressOf, dst = 'host', onRefusal = sendRefusal } = options;
  if (typeof uid !== 'function') throw invalidArgument('uid', 'a function', uid);
  if (typeof address !== 'function') throw invalidArgument('address', 'a function', address);
  if (typeof dst !== 'function' && dst !== 'host' && dst !== 'host+path') {
    throw invalidArgument('dst', "'host', 'host+path' or a function", dst);
  }

  return (request, response, next) => {
    if (request.httpVersionMajor > 1) throw new Error("Weir's middleware meters HTTP/1 only.");
    if (request.socket.destroyed) return;
    const named = describe(request, uid, dst);
    if ('ok' in named) return onRefusal(named, request, response);
    const from: unknown = address(request);
    const asked = { ...named, address: typeof from === 'string' ? from : undefined };

    // The application runs in its own async context, and can't throw into the agent.
    const context = new AsyncResource('weir');
    const later = (task: () => void): void => context.runInAsyncScope(() => process.nextTick(task));
    const refuse = (refusal: Refusal): void => later(() => onRefusal(refusal, request, response));
    const admit: Admit = (what, done) => admitWhileOpen(requests, request.socket, what, done);
    const mounts = getOrAdd(mountsByRequest, request, () => []);

    const startMetering = (): void => {
      const body = hasBody(request) ? new RequestBody(request) : undefined;
      admit(asked, (outcome) => {
        if (!outcome.ok) {
          body?.dump();
          return refuse(outcome);
        }
        mounts.push({ requests, asked, transfer: outcome });
        meter(outcome, response, body, () => later(next));
      });
    };

    // A request may pass the middleware again, and no counter may then be charged twice.
    const earlier = mounts.filter((mount) => mount.requests === requests);
    if (earlier.length === 0) return startMetering();
    if (earlier.some((mount) => isDeepStrictEqual(mount.asked, asked))) return later(next);
    admit({ ...asked, probe: true }, (probe) => {
      if (!probe.ok) return refuse(probe);
      probe.finish();
      const mount = earlier.find(({ transfer }) => sharedUnits(transfer, probe) > 0);
      if (!mount) return startMetering();
      if (sharedUnits(mount.transfer, probe) === probe.units.length) return later(next);
      admit(asked, (outcome) => {
        if (!outcome.ok) return refuse(outcome);
        mount.transfer.handOver(outcome);
        Object.assign(mount, { asked, transfer: outcome });
        setRateLimitFields(response, outcome);
        later(next);
      });
    });
  };
}

/** Counts the units in which both transfers charge the same user. */
function sharedUnits(one: OpenTransfer, other: OpenTransfer): number {
  return one.uid === other.uid ? other.units.filter((unit) => one.units.includes(unit)).length : 0;
}

/** Admits a request, or withdraws it if the client leaves while it waits. */
function admitWhileOpen(
  requests: OpenRequests,
  socket: Socket,
  ...[asked, done]: Parameters<Admit>
): void {
  let unsubscribe: (() => void) | undefined = undefined;
  const withdraw = requests.admit(asked, (outcome) => {
    unsubscribe?.();
    done(outcome);
  });
  if (withdraw) unsubscribe = whenClosed(socket, withdraw);
}

function setRateLimitFields(response: ServerResponse, transfer: OpenTransfer): void {
  const fields = response.headersSent ? [] : rateLimitFields(transfer.standings());
  for (let i = 0; i < fields.length; i += 2) response.setHeader(fields[i]!, fields[i + 1]!);
}

function hasBody({ rawHeaders }: IncomingMessage): boolean {
  const chunked = headerValue(rawHeaders, 'transfer-encoding') !== undefined;
  return chunked || Number(headerValue(rawHeaders, 'content-length')) > 0;
}

function describe<In extends IncomingMessage>(
  request: In,
  uidOf: (request: In) => string | undefined,
  form: NonNullable<MiddlewareOptions<In>['dst']>,
): Request | Refusal {
  const uid: unknown = uidOf(request) ?? undefined;
  // A client can bring this about: Express makes an array of `?user=a&user=b`.
  if (uid !== undefined && typeof uid !== 'string') return badRequest('The UID is not text.');
  if (typeof form === 'function') {
    const dst = form(request);
    return dst ? checkedRequest({ uid, dst }) : badRequest('The request names no destination.');
  }
  // Express takes the mount point off `url`.
  const { originalUrl = request.url! } = request as { originalUrl?: string };
  const target = targetOf(originalUrl === '*' ? '/' : originalUrl, request.rawHeaders, 'localhost');
  if (!target.ok) return target;
  return { uid, dst: dstOf(target, form) };
}

function meter(
  transfer: OpenTransfer,
  response: ServerResponse,
  requestBody: RequestBody | undefined,
  proceed: () => void,
): void {
  const { req: request } = response;
  setRateLimitFields(response, transfer);
  const responseBody = new ResponseBody(response, transfer);

  const finish = (): void => transfer.finish();
  const unsubscribe = whenClosed(request.socket, finish);
  response.once('finish', () => {
    // An application may answer first and read on.
    if (requestBody?.wanted && !request.closed) return void request.once('close', finish);
    requestBody?.dump();
    finish();
  });
  transfer.onEnd((error) => {
    unsubscribe();
    responseBody.stop(error);
    requestBody?.stop(error);
    const unfinished = !responseBody.ended || requestBody?.ended === false;
    if (error instanceof CutError && unfinished) abortResponse(response, error.refusal);
  });

  if (requestBody) requestBody.start(transfer, proceed);
  else proceed();
}

function addressOf(request: IncomingMessage): string | undefined {
  return request.socket.remoteAddress;
}

function sendRefusal(refusal: Refusal, request: IncomingMessage, response: ServerResponse): void {
  // A time-out in the application may have answered while the request waited.
  if (response.headersSent) return;
  const { status, headers, body } = refusalPage(refusal, request.headers.accept);
  response.writeHead(status, headers).end(body);
}

const closeListeners = new WeakMap<Socket, Set<() => void>>();

/** Node tells pipelined responses nothing of a close, so they share one listener on the socket. */
function whenClosed(socket: Socket, listener: () => void): () => void {
  const known = closeListeners.get(socket);
  const listeners = known ?? new Set();
  if (!known) {
    closeListeners.set(socket, listeners);
    socket.once('close', () => listeners.forEach((each) => each()));
  }
  listeners.add(listener);
  return () => void listeners.delete(listener);
}
