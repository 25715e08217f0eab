import { STATUS_CODES } from 'node:http';
import type { Refusal } from '../../gate.js';
import type { Notice } from '../relay/notices.js';
import { formatFields } from './headers.js';
import { rateLimitFields } from './rate-limit.js';

export interface Page {
  readonly status: number;
  /** Names and values in turn, as `writeHead` takes them. `Content-Length` is among them. */
  readonly headers: string[];
  readonly body: string;
}

export function badRequest(message: string): Refusal {
  return { ok: false, reason: 'bad-request', status: 400, message };
}

/** The page is JSON or plain text, and never HTML, so that a UID cannot be read as markup. */
export function refusalPage(notice: Notice, accept: string | undefined): Page {
  const { status, retryAfterSeconds, limit, fields = [] } = notice;
  const json = accept !== undefined && /\bapplication\/([\w.-]+\+)?json\b/i.test(accept);
  const body = json ? asJson(notice) : `${statusLine(status)}\n\n${notice.message}\n`;
  const headers = Object.entries({
    'Content-Type': json ? 'application/json' : 'text/plain; charset=utf-8',
    'Content-Length': String(Buffer.byteLength(body)),
    'Cache-Control': 'no-store',
    'X-Content-Type-Options': 'nosniff',
  }).flat();
  if (retryAfterSeconds !== undefined) {
    headers.push('Retry-After', String(Math.ceil(retryAfterSeconds)));
  }
  if (limit) headers.push(...rateLimitFields([limit]));
  headers.push(...fields);
  return { status, headers, body };
}

/** Returns a whole response that ends its connection, for a socket that no HTTP server manages. */
export function formatPage({ status, headers, body }: Page): string {
  return formatHead(status, [...headers, 'Connection', 'close']) + body;
}

/** `headers` must hold no line breaks. */
export function formatHead(status: number, headers: readonly string[]): string {
  return `HTTP/1.1 ${statusLine(status)}\r\n${formatFields(headers)}\r\n`;
}

export function statusLine(status: number): string {
  return `${status} ${STATUS_CODES[status] ?? 'Refused'}`;
}

function asJson({ reason, message, retryAfterSeconds, limit }: Notice): string {
  const page = {
    error: reason,
    message,
    retry_after: retryAfterSeconds === undefined ? undefined : Math.ceil(retryAfterSeconds),
    limit: limit && {
      unit: limit.unit,
      scope: limit.scope,
      window: limit.window,
      bytes: limit.limitBytes,
      resets_at: limit.window === 'total' ? null : limit.resetsAt,
    },
  };
  return `${JSON.stringify(page)}\n`;
}
