import { createHmac } from 'node:crypto';
import { request as httpRequest } from 'node:http';
import { request as httpsRequest } from 'node:https';

const ANSWER_WAIT_MS = 10_000;

export interface Receiver {
  /** The URL may hold a password or a token, so only its origin is ever shown. */
  readonly url: URL;
  readonly secret: string;
}

/** The time is signed too, so that a receiver can refuse a recording that is played again. */
function signature(secret: string, body: string): string {
  const seconds = Math.floor(Date.now() / 1000);
  const digest = createHmac('sha256', secret).update(`${seconds}.${body}`).digest('hex');
  return `t=${seconds},v1=${digest}`;
}

/** This posts one event, and returns the status of the answer. Redirects are not followed. */
export function deliver(
  { url, secret }: Receiver,
  { id, body }: { id: string; body: string },
  signal: AbortSignal,
): Promise<number> {
  const headers = {
    'Content-Type': 'application/json',
    'User-Agent': 'weir',
    'Weir-Event-Id': id,
    'Weir-Signature': signature(secret, body),
  };
  const send = url.protocol === 'https:' ? httpsRequest : httpRequest;
  return new Promise((resolve, reject) => {
    const request = send(url, { method: 'POST', headers, signal }, (response) => {
      resolve(response.resume().statusCode!);
    });
    const deadline = setTimeout(() => request.destroy(new Error('no answer')), ANSWER_WAIT_MS);
    request.on('close', () => clearTimeout(deadline));
    request.on('error', reject).end(body);
  });
}
