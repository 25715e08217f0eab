import { createServer, type IncomingMessage, type ServerResponse } from 'node:http';
import { codeOf, Failure } from '../../shared/failure.js';
import { isLoopback } from '../../shared/net/address.js';
import { closeAtOnce, HttpError, refuseWebPages, sendJson } from '../../shared/net/http.js';
import { listen } from '../../shared/net/listen.js';
import { findRoute, nameIn, requestListener } from '../../shared/net/routing.js';
import { bearerOf, ensureToken, hashToken } from '../token-file.js';
import { DASHBOARD_ROUTES } from './dashboard.js';
import { hearOtherMasters } from './http/disk.js';
import { FILE_TOKEN, requireRole, type Caller } from './http/roles.js';
import { DetailedError, roleOf, type AdminContext } from './http/route.js';
import { ROUTES } from './routes.js';

const MAX_CONNECTIONS = 256;
/** A client that neither sends nor reads for this long is dropped, with the export it holds. */
const IDLE_TIMEOUT_MS = 10 * 60_000;

/** Routes outside `/api/` need no token. */
const NOBODY: Caller = { name: '', role: 'read' };

export async function serveAdmin(context: AdminContext): Promise<{ close(): Promise<void> }> {
  const { config, log } = context;
  const fileHash = hashToken(ensureToken(config.adminTokenFile));
  const routes = [...ROUTES, ...DASHBOARD_ROUTES];

  function callerWith(token: string | undefined): Caller | undefined {
    if (token === undefined) return undefined;
    const given = hashToken(token);
    if (given === fileHash) return FILE_TOKEN;
    const known = context.server.ledger.accounts.tokens().find(({ hash }) => hash === given);
    return known && { name: known.name, role: known.role };
  }

  async function answer(request: IncomingMessage, response: ServerResponse): Promise<void> {
    const { headers } = request;
    // The host names of an address beyond loopback are unknown, so only the token guards it.
    refuseWebPages(headers, isLoopback(config.admin.host));
    const [path = '', search] = (request.url ?? '').split(/\?(.*)/s);
    const caller = path.startsWith('/api/') ? callerWith(bearerOf(headers.authorization)) : NOBODY;
    if (!caller) {
      response.setHeader('WWW-Authenticate', 'Bearer');
      throw new HttpError(401, 'the admin token is missing or wrong');
    }
    const route = findRoute(routes, request, response);
    requireRole(caller, roleOf(route));
    if (path.startsWith('/api/') && !route.needsNoUsage) await hearOtherMasters(context);
    const query = new URLSearchParams(search);
    const call = { caller, name: nameIn(route, request), query, request, response };
    const body: unknown = await route.handle(call, context);
    if (body !== undefined) sendJson(response, 200, body);
  }

  const server = createServer(
    requestListener(answer, {
      log(error) {
        const [status] = answerTo(error);
        const clientLeft = codeOf(error) === 'ERR_STREAM_PREMATURE_CLOSE';
        if (status === 500 && !clientLeft) log.error({ err: error }, 'an admin request failed');
      },
      send: (error, response) => sendJson(response, ...answerTo(error)),
    }),
  );
  server.maxConnections = MAX_CONNECTIONS;
  server.timeout = IDLE_TIMEOUT_MS;
  await listen(server, config.admin, 'admin_port');
  return { close: () => closeAtOnce(server) };
}

function answerTo(error: unknown): [status: number, body: object] {
  if (error instanceof Failure) return [503, { error: error.message }];
  if (error instanceof DetailedError)
    return [error.status, { error: error.message, ...error.details }];
  if (error instanceof HttpError) return [error.status, { error: error.message }];
  return [500, { error: "the request failed; see the server's log" }];
}
