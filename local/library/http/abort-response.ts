import type { ServerResponse } from 'node:http';
import type { Socket } from 'node:net';
import { TLSSocket } from 'node:tls';
import { formatHead, formatPage, refusalPage } from '../../front-ends/http/refusal.js';
import { TIMEOUTS } from '../../front-ends/relay/timeouts.js';
import type { Refusal } from '../../gate.js';

/**
 * Ends a request that was cut. The client gets all that was paid for and then sees that more was
 * due, or gets the refusal if it has had nothing. The response object is left alone, since the
 * application may still set headers on it.
 */
export function abortResponse(response: ServerResponse, refusal: Refusal): void {
  const { req: request } = response;
  const begun = response.headersSent;
  const close = (socket: Socket): void => {
    if (socket.destroyed) return;
    if (!begun) {
      const page = refusalPage(refusal, request.headers.accept);
      const head = (): string => formatHead(page.status, [...page.headers, 'Connection', 'close']);
      return linger(socket, request.method === 'HEAD' ? head() : formatPage(page));
    }
    response.flushHeaders();
    const framed = request.httpVersion !== '1.0' || response.hasHeader('content-length');
    if (framed || response.writableFinished) linger(socket, '');
    else reset(socket);
  };
  if (response.socket || response.writableFinished) close(request.socket);
  // A pipelined response waits for the one before it, and is written out just after this event.
  else response.once('socket', (socket: Socket) => process.nextTick(close, socket));
}

/** Destroying a socket with input unread would reset it, and lose bytes that are on their way. */
function linger(socket: Socket, last: string): void {
  const destroy = (): void => void socket.destroy();
  after(TIMEOUTS.stallMs, socket, destroy);
  socket.end(last, () => after(TIMEOUTS.lingerMs, socket, destroy));
}

/** A body without a length ends at the close, so only a reset shows that it is incomplete. */
function reset(socket: Socket): void {
  const abort = (): void => {
    const plainTcp = !(socket instanceof TLSSocket) && socket.remotePort !== undefined;
    if (plainTcp) socket.resetAndDestroy();
    else socket.destroy();
  };
  after(TIMEOUTS.stallMs, socket, abort);
  socket.write('', () => after(TIMEOUTS.flushMs, socket, abort));
}

function after(delayMs: number, socket: Socket, task: () => void): void {
  if (socket.destroyed) return;
  const timer = setTimeout(task, delayMs).unref();
  socket.once('close', () => clearTimeout(timer));
}
