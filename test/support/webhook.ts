import { createHmac } from 'node:crypto';
import { text } from 'node:stream/consumers';
import type { LimitEvent } from '../../master/alerts/tables.js';
import { testNowMs } from './date.js';
import { until } from './wait.js';
import { startSite } from './wire.js';

const describeLimit = ({ uid, percent, limit }: LimitEvent) => `${uid} ${percent}% of ${limit}`;

/** A webhook's receiver, for the running test. */
export async function startReceiver(describe = describeLimit) {
  const calls: { event: LimitEvent; body: string; signature: string; status: number }[] = [];
  const port = await startSite(async (request, response) => {
    const body = await text(request);
    const event = JSON.parse(body);
    const status = receiver.statusFor(event);
    calls.push({ event, body, status, signature: String(request.headers['weir-signature']) });
    response.writeHead(status).end();
  });
  const taken = () => calls.filter(({ status }) => status === 204).map(({ event }) => event);
  const receiver = {
    calls,
    directive: `webhook http://127.0.0.1:${port}/hook?token=hush`,
    statusFor: (() => 204) as (event: LimitEvent) => number,
    /** Waits for so many events, and gives all that have been taken. */
    async events(count: number) {
      await until(`${count} events`, () => taken().length >= count);
      return taken().map(describe);
    },
    signedWith: (secret: string) =>
      calls.every(({ body, signature }) => {
        const [, seconds, digest] = /^t=(\d+),v1=(\w+)$/.exec(signature)!;
        const expected = createHmac('sha256', secret).update(`${seconds}.${body}`).digest('hex');
        return digest === expected && Math.abs(testNowMs() / 1000 - Number(seconds)) < 300;
      }),
  };
  return receiver;
}
