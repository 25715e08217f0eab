import { once } from 'node:events';
import type { IncomingHttpHeaders, IncomingMessage, Server, ServerResponse } from 'node:http';
import { isIP } from 'node:net';
import { formatBytes } from '../bytes.js';
import { messageOf } from '../failure.js';

/** The message of an HttpError is sent to the client. */
export class HttpError extends Error {
  constructor(
    readonly status: number,
    message: string,
  ) {
    super(message);
  }
}

const HOST = /^(?:\[([\da-f:.]+)\]|([\w.-]+?)\.?)(?::\d*)?$/i;

/** A foreign DNS server could point any name here but localhost. No browser leaves Host out. */
function isTrustedHost(host: string | undefined): boolean {
  if (host === undefined) return true;
  const match = HOST.exec(host);
  const name = (match?.[1] ?? match?.[2])?.toLowerCase();
  if (name === undefined) return false;
  return name === 'localhost' || isIP(name) !== 0;
}

/** A page of another origin may link here, but may not fetch from here. */
function isForeignOrigin(headers: IncomingHttpHeaders): boolean {
  const { origin, host } = headers;
  const site = headers['sec-fetch-site'];
  // A page can't forge this header, and it holds behind a proxy that rewrites Host.
  if (site === 'same-origin') return false;
  if (origin !== undefined) {
    return !URL.canParse(origin) || new URL(origin).host !== host?.toLowerCase();
  }
  // Images and scripts are fetched without an Origin.
  return site !== undefined && site !== 'none' && headers['sec-fetch-dest'] !== 'document';
}

/** Another site's page gets a 403. With `checkHost`, so does a name that DNS may have rebound. */
export function refuseWebPages(headers: IncomingHttpHeaders, checkHost: boolean): void {
  if (checkHost && !isTrustedHost(headers.host)) {
    throw new HttpError(403, 'the Host header must be localhost or an IP address');
  }
  if (isForeignOrigin(headers))
    throw new HttpError(403, 'web pages of other sites may not use this API');
}

/** It throws an HttpError: 413 past `limitBytes`, and 400 for anything but JSON. */
export async function readJson(request: IncomingMessage, limitBytes: number): Promise<unknown> {
  return parseJson(await readBody(request, limitBytes));
}

/** It throws a 400 for anything but JSON. */
export function parseJson(body: Buffer): unknown {
  if (body.length === 0) throw new HttpError(400, 'the body is empty, and JSON was expected');
  try {
    return JSON.parse(new TextDecoder('utf-8', { fatal: true }).decode(body));
  } catch (error) {
    throw new HttpError(400, `the body is not JSON in UTF-8: ${messageOf(error)}`);
  }
}

/** The rest of a long body is read and dropped, as closing on it could cost the client the 413. */
export function readBody(request: IncomingMessage, limitBytes: number): Promise<Buffer> {
  return new Promise((resolve, reject) => {
    const chunks: Buffer[] = [];
    let bytes = 0;
    const collect = (chunk: Buffer): void => {
      bytes += chunk.length;
      if (bytes > limitBytes) refuse();
      else chunks.push(chunk);
    };
    const refuse = (): void => {
      request.off('data', collect).resume();
      reject(new HttpError(413, `the body is larger than ${formatBytes(limitBytes)}`));
    };
    const cut = (): void => reject(new HttpError(400, 'the body was cut short'));
    if (request.destroyed) return cut();
    request.on('data', collect).on('error', cut);
    request.on('end', () => resolve(Buffer.concat(chunks)));
    if (Number(request.headers['content-length']) > limitBytes) refuse();
  });
}

export function sendJson(response: ServerResponse, status: number, value: unknown): void {
  const body = `${JSON.stringify(value)}\n`;
  response.writeHead(status, {
    'Content-Type': 'application/json; charset=utf-8',
    'Content-Length': Buffer.byteLength(body),
    'Cache-Control': 'no-store',
    'X-Content-Type-Options': 'nosniff',
  });
  response.end(body);
}

/** The requests that are under way are cut off. */
export async function closeAtOnce(server: Server): Promise<void> {
  server.close().closeAllConnections();
  await once(server, 'close');
}
