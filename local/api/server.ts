import { createServer, type Server } from 'node:http';
import type { Socket } from 'node:net';
import type { AgentConfig } from '../../shared/config/types.js';
import { listen } from '../../shared/net/listen.js';
import type { FrontEnd, WatchedContext } from '../front-ends/front-end.js';
import { admissionRoute, createAdmission } from '../front-ends/nginx/admission.js';
import { FastPath } from '../front-ends/nginx/fast-path.js';
import { checkRoute } from './check.js';
import { monitoringRoutes, router } from './router.js';
import type { ApiRoute } from '../front-ends/http/api-route.js';
import { usageRoute } from './usage.js';

const MAX_CONNECTIONS = 16_384;
/** This exceeds nginx's 60 s, so that the side that sends requests is the one that hangs up. */
const IDLE_TIMEOUT_MS = 75_000;
const REQUEST_TIMEOUT_MS = 30_000;
const DRAIN_POLL_MS = 20;

export async function startApi(
  { api }: Pick<AgentConfig, 'api'>,
  context: WatchedContext,
  extraRoutes: readonly ApiRoute[] = [],
): Promise<FrontEnd> {
  const { log } = context;
  const admit = createAdmission(context);
  const routes = [
    checkRoute(context),
    usageRoute(context),
    ...monitoringRoutes(context),
    admissionRoute(admit),
    ...extraRoutes,
  ];
  const server = createServer(
    { keepAliveTimeout: IDLE_TIMEOUT_MS, requestTimeout: REQUEST_TIMEOUT_MS },
    router(routes, !('path' in api), log),
  );
  server.maxConnections = MAX_CONNECTIONS;

  // Every connection starts on the fast path, which passes it on at the first other request.
  const [serveHttp] = server.listeners('connection') as [(socket: Socket) => void];
  const fastPath = new FastPath(admit, serveHttp.bind(server), IDLE_TIMEOUT_MS);
  server.removeAllListeners('connection').on('connection', (socket) => fastPath.serve(socket));

  await listen(server, api, 'path' in api ? 'local_server_path' : 'local_server_port');
  server.on('error', (error) => log.error({ err: error }, 'the API could not take a connection'));
  return { close: (drainMs) => drain(server, fastPath, drainMs) };
}

async function drain(server: Server, fastPath: FastPath, drainMs: number): Promise<void> {
  const holders = [server, fastPath];
  const closeIdle = (): void => holders.forEach((holder) => holder.closeIdleConnections());
  const closed = new Promise((resolve) => server.close(resolve));
  const poll = setInterval(closeIdle, DRAIN_POLL_MS);
  const deadline = setTimeout(
    () => holders.forEach((holder) => holder.closeAllConnections()),
    drainMs,
  );
  closeIdle();
  await closed;
  clearInterval(poll);
  clearTimeout(deadline);
}
