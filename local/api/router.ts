import type { IncomingMessage, RequestListener, ServerResponse } from 'node:http';
import type { Logger } from 'pino';
import { sendMetrics } from '../../shared/metrics.js';
import { HttpError, refuseWebPages, sendJson } from '../../shared/net/http.js';
import { findRoute, pathOf, requestListener } from '../../shared/net/routing.js';
import type { FrontEndContext } from '../front-ends/front-end.js';
import { type ApiRoute, sendNotice } from '../front-ends/http/api-route.js';

const RETRY_AFTER_SECONDS = 5;
const UNEXPECTED = { status: 500, message: "see the agent's log" };

/** `checkHost` may be false where no browser can connect, as on a Unix socket. */
export function router(routes: ApiRoute[], checkHost: boolean, log: Logger): RequestListener {
  const dispatch = async (request: IncomingMessage, response: ServerResponse): Promise<void> => {
    refuseWebPages(request.headers, checkHost);
    await findRoute(routes, request, response).handle(request, response);
  };

  return requestListener(dispatch, {
    log(error, request) {
      if (error instanceof HttpError) return;
      // The query stays out of the log: it may hold a plugin's secret.
      log.error({ err: error, path: pathOf(request) }, 'an API request failed');
    },
    send(error, response) {
      const { status, message } = error instanceof HttpError ? error : UNEXPECTED;
      const reason = status < 500 ? 'bad-request' : 'unavailable';
      const retryAfterSeconds = status === 503 ? RETRY_AFTER_SECONDS : undefined;
      sendNotice(response, { status, message, reason, retryAfterSeconds });
    },
  });
}

export function monitoringRoutes({ gate, metrics, allMetrics }: FrontEndContext): ApiRoute[] {
  return [
    {
      method: 'GET',
      path: '/healthz',
      handle: (_request, response) =>
        sendJson(response, gate.ready ? 200 : 503, { status: gate.ready ? 'ok' : 'no rules yet' }),
    },
    {
      method: 'GET',
      path: '/metrics',
      handle: async (_request, response) =>
        sendMetrics(response, (await allMetrics?.()) ?? metrics),
    },
  ];
}
