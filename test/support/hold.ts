import { get, type ClientRequest } from 'node:http';
import { onTestFinished } from 'vitest';
import { MIB } from '../../shared/bytes.js';

/** At this rate a download stays open for as long as a test needs it. */
export const CRAWL = 'rate=100';

/** Starts a download that stays open until `close`, and gives its status. */
export function hold(edge: { urlOf(uid: string, bytes: number): string }, uid: string, from = 1) {
  return new Promise<{ status: number; close(): void }>((resolve, reject) => {
    const options = { agent: false, localAddress: `127.0.0.${from}` };
    const request: ClientRequest = get(edge.urlOf(uid, MIB), options, (response) => {
      response.on('error', () => {}).resume();
      resolve({ status: response.statusCode!, close: () => request.destroy() });
    }).on('error', reject);
    onTestFinished(() => void request.destroy());
  });
}

export const admitted = <One extends { status: number }>(all: One[]) =>
  all.filter(({ status }) => status === 200);
