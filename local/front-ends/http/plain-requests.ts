import { KIB } from '../../../shared/bytes.js';
import type { Client } from '../relay/client.js';
import { readDirectly } from '../relay/direct.js';
import { FIELD_LINES, parseFields } from './headers.js';
import type { RequestParts } from './identity.js';

// Node makes two streams for every request, which costs `reverse_proxy` much of its speed on small
// responses (`npm run bench -- reverse-proxy`). So the plainest requests are read here. Nothing is
// ever refused here: whatever else arrives goes to Node's parser, with the rest of its connection.

/** A request, whoever parsed it. An `IncomingMessage` is one. */
export interface RequestHead extends RequestParts {
  readonly method?: string;
  readonly httpVersion: string;
}

const MAX_PLAIN_BYTES = 16 * KIB;
const PLAIN = new RegExp(`^(?:GET|HEAD) /[!-~]* HTTP/1\\.1${FIELD_LINES}\r\n\r\n$`);
/** Headers that give a request a body, or bear on what becomes of its connection. */
const NOT_PLAIN =
  /\n(?:content-length|transfer-encoding|upgrade|expect|proxy-connection|connection(?!: keep-alive\r)):/i;
const AFTER_URL = ' HTTP/1.1'.length;

const sharedRead = Buffer.allocUnsafeSlow(MAX_PLAIN_BYTES);

/** Undefined unless `text` is exactly one GET or HEAD that has no body and keeps its connection. */
export function parsePlain(text: string, socket: RequestParts['socket']): RequestHead | undefined {
  if (!PLAIN.test(text) || NOT_PLAIN.test(text)) return undefined;
  const method = text[0] === 'G' ? 'GET' : 'HEAD';
  const lineEnd = text.indexOf('\r');
  const url = text.slice(method.length + 1, lineEnd - AFTER_URL);
  const rawHeaders = parseFields(text, lineEnd, text.length - 4);
  return { method, url, httpVersion: '1.1', rawHeaders, socket };
}

/**
 * Reads a new connection for as long as each read is one plain request, and finds it idle. Then
 * calls `passOn`, once, with the first other bytes back in the client's socket.
 */
export function readPlainRequests(
  client: Client,
  serve: (request: RequestHead) => void,
  passOn: () => void,
): void {
  let passedOn = false;
  const ended = (): void => void client.socket.end();
  const streamed = (bytes: Buffer): void => received(bytes, bytes.length);
  const received = (bytes: Buffer, length: number): void => {
    const { socket, stage } = client;
    const text = stage || length > MAX_PLAIN_BYTES ? '' : bytes.toString('latin1', 0, length);
    const request = parsePlain(text, socket);
    if (request) return serve(request);
    passedOn = true;
    socket.off('data', streamed).off('end', ended).pause();
    socket.unshift(Buffer.from(bytes.subarray(0, length)));
    passOn();
    socket.resume();
  };
  const moved = readDirectly(client.socket, {
    buffer: sharedRead,
    callback(length) {
      // Node's parser reads past this, but lets go of the connection at an upgrade.
      if (passedOn) return client.socket.push(Buffer.from(sharedRead.subarray(0, length)));
      received(sharedRead, length);
      return true;
    },
  });
  if (moved) client.replaceSocket(moved.socket);
  else client.socket.on('data', streamed);
  client.socket.on('end', ended).resume();
  if (moved?.early) streamed(moved.early);
}
