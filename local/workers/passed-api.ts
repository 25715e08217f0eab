// Every worker accepts on the API's port, but the routes run in the primary, which alone has the
// request ids, usage ids and log positions. A worker does the socket and HTTP work for them.
import { IncomingMessage, ServerResponse, type OutgoingHttpHeaders } from 'node:http';
import { Socket } from 'node:net';
import { KIB } from '../../shared/bytes.js';
import type { ApiHandlers } from '../api/server.js';
import type { PassedAnswer, PrimaryCalls, ToPrimary } from './calls.js';
import type { Handlers } from './ipc.js';

/** A worker stops reading a body after this much, until the primary has taken it. */
const BODY_WINDOW_BYTES = 64 * KIB;

/** This is the worker's side. */
export function passToPrimary(primary: ToPrimary): ApiHandlers {
  let lastBodyId = 0;
  return {
    admit: (ticket, done) => primary.call('admitTicket', ticket, done),
    listener(request, response) {
      const { method = '', url = '', headers, rawHeaders } = request;
      const hasBody = 'content-length' in headers || 'transfer-encoding' in headers;
      const bodyId = hasBody ? ++lastBodyId : undefined;
      const passed = { method, url, headers, rawHeaders, bodyId };
      const withdraw = primary.call('request', passed, (answer) => {
        request.removeAllListeners('data').resume();
        send(response, answer);
      });
      response.once('close', withdraw);
      if (bodyId) passBody(primary, request, bodyId);
    },
  };
}

function passBody(primary: ToPrimary, request: IncomingMessage, bodyId: number): void {
  let sentBytes = 0;
  request.on('end', () => primary.notify('body', { bodyId }));
  request.on('data', (chunk: Buffer) => {
    const part = { bodyId, bytes: chunk.toString('latin1') };
    sentBytes += chunk.length;
    if (sentBytes < BODY_WINDOW_BYTES) return primary.notify('body', part);
    sentBytes = 0;
    request.pause();
    primary.call('body', part, () => request.resume());
  });
}

function send(response: ServerResponse, answer: PassedAnswer | undefined): void {
  if (!answer) return void response.destroy();
  const { status, rawHeaders, body } = answer;
  response.statusCode = status;
  for (let i = 0; i < rawHeaders.length; i += 2) {
    response.appendHeader(rawHeaders[i]!, rawHeaders[i + 1]!);
  }
  response.end(body, 'latin1');
}

/** This is the primary's side, for one worker. */
export function servePassed(
  api: ApiHandlers,
): Handlers<Pick<PrimaryCalls, 'admitTicket' | 'request' | 'body'>> {
  const noSocket = new Socket().destroy();
  const awaitingBody = new Map<number | undefined, IncomingMessage>();
  return {
    admitTicket: api.admit,
    request({ bodyId, ...head }, reply) {
      const request = Object.assign(new IncomingMessage(noSocket), head);
      if (bodyId) awaitingBody.set(bodyId, request);
      else endBody(request);
      const response = new CollectedResponse(request, (answer) => {
        awaitingBody.delete(bodyId);
        reply(answer);
      });
      api.listener(request, response);
      return () => {
        if (awaitingBody.delete(bodyId)) request.destroy(new Error('the client has left'));
        response.emit('close');
      };
    },
    body({ bodyId, bytes }, reply) {
      const request = awaitingBody.get(bodyId);
      if (bytes !== undefined) request?.push(bytes, 'latin1');
      else if (request && awaitingBody.delete(bodyId)) endBody(request);
      reply();
    },
  };
}

function endBody(request: IncomingMessage): void {
  request.complete = true;
  request.push(null);
}

/** This keeps what a route writes, and gives it all to `done` at the end. */
class CollectedResponse extends ServerResponse {
  private fields: string[] = [];
  private body = '';

  constructor(
    request: IncomingMessage,
    private readonly done: (answer: PassedAnswer | undefined) => void,
  ) {
    super(request);
  }

  override writeHead(status: number, ...rest: unknown[]): this {
    const headers = rest.find((one) => typeof one === 'object') ?? [];
    this.statusCode = status;
    this.fields = Array.isArray(headers)
      ? headers.map(String)
      : rawHeadersOf(headers as OutgoingHttpHeaders);
    return this;
  }

  override write(chunk: string | Uint8Array): boolean {
    this.body += Buffer.from(chunk).toString('latin1');
    return true;
  }

  override end(chunk?: unknown): this {
    if (typeof chunk === 'string' || chunk instanceof Uint8Array) this.write(chunk);
    const rawHeaders = [...rawHeadersOf(this.getHeaders()), ...this.fields];
    this.done({ status: this.statusCode, rawHeaders, body: this.body });
    return this;
  }

  override destroy(): this {
    this.done(undefined);
    return this;
  }
}

function rawHeadersOf(headers: OutgoingHttpHeaders): string[] {
  const raw: string[] = [];
  for (const [name, values = []] of Object.entries(headers)) {
    for (const value of Array.isArray(values) ? values : [values]) raw.push(name, String(value));
  }
  return raw;
}
