import type { IncomingMessage, RequestListener, ServerResponse } from 'node:http';
import { HttpError } from './http.js';

const NAME = '{name}';

/** A `GET` route answers `HEAD` too. */
export interface RouteKey {
  readonly method: 'GET' | 'POST' | 'PUT' | 'PATCH' | 'DELETE';
  /** One segment may be `{name}`, which matches any segment that is not empty. */
  readonly path: string;
}

/** This returns the segment that stands for `{name}`, or undefined if the path does not match. */
function matchPath(pattern: string, path: string): string | undefined {
  const at = pattern.indexOf(NAME);
  if (at < 0) return pattern === path ? '' : undefined;
  const name = path.slice(at).split('/', 1)[0]!;
  return name && path === pattern.replace(NAME, () => name) ? name : undefined;
}

/** The result is the request's `{name}`, decoded, and is empty for a route without one. */
export function nameIn(route: RouteKey, request: IncomingMessage): string {
  try {
    return decodeURIComponent(matchPath(route.path, pathOf(request)) ?? '');
  } catch {
    throw new HttpError(400, 'the name in the path is not percent-encoded UTF-8');
  }
}

export function pathOf({ url = '' }: IncomingMessage): string {
  return url.split('?', 1)[0]!;
}

/** A request without a route gets a 404, or a 405 with `Allow`, thrown as an HttpError. */
export function findRoute<Route extends RouteKey>(
  routes: readonly Route[],
  request: IncomingMessage,
  response: ServerResponse,
): Route {
  const path = pathOf(request);
  const method = request.method === 'HEAD' ? 'GET' : request.method;
  const here = routes.filter((route) => matchPath(route.path, path) !== undefined);
  const route = here.find((one) => one.method === method);
  if (route) return route;
  if (here.length === 0) throw new HttpError(404, 'no such route');
  const allowed = here.map((one) => one.method).join(', ');
  response.setHeader('Allow', allowed);
  throw new HttpError(405, `this route takes ${allowed}`);
}

interface ErrorHandling {
  /** This is told of every error, and chooses which are worth a line in the log. */
  log(error: unknown, request: IncomingMessage): void;
  send(error: unknown, response: ServerResponse): void;
}

/** An answer that fails after it has begun is broken off, so that it does not look whole. */
export function requestListener(
  answer: (request: IncomingMessage, response: ServerResponse) => Promise<void>,
  errors: ErrorHandling,
): RequestListener {
  return (request, response) => {
    answer(request, response).catch((error: unknown) => {
      errors.log(error, request);
      if (response.headersSent) response.destroy();
      else errors.send(error, response);
    });
  };
}
