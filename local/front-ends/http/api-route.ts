import type { IncomingMessage, ServerResponse } from 'node:http';
import type { Cancel } from '../../../shared/clock.js';
import type { RouteKey } from '../../../shared/net/routing.js';
import type { Notice } from '../relay/notices.js';
import { refusalPage } from './refusal.js';

export interface ApiRoute extends RouteKey {
  /** It must answer or throw. An `HttpError` becomes its status, and any other error a 500. */
  handle(request: IncomingMessage, response: ServerResponse): void | Promise<void>;
}

/**
 * This waits for an answer that may come late, such as that of `gate.check`. If the client leaves
 * first, the question is withdrawn and the result is undefined.
 */
export function whileOpen<Answer>(
  response: ServerResponse,
  ask: (done: (answer: Answer) => void) => Cancel | undefined,
): Promise<Answer | undefined> {
  return new Promise((resolve) => {
    const left = (): void => {
      withdraw?.();
      resolve(undefined);
    };
    let answered = false;
    const withdraw = ask((answer) => {
      answered = true;
      response.off('close', left);
      resolve(answer);
    });
    if (!answered) response.once('close', left);
  });
}

export function sendNotice(response: ServerResponse, notice: Notice): void {
  const { status, headers, body } = refusalPage(notice, response.req.headers.accept);
  response.writeHead(status, headers).end(body);
}
