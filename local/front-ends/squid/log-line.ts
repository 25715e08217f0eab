import type { LineFormat } from '../front-end.js';
import { readStamp } from '../stamp.js';

/** This is Squid's `logformat`. It gives the size each way, each followed by its head's size. */
export const LOG_TEMPLATE = 'weir-squid1 %ts.%03tu %Ss %<st %<sh %>st %>sh %{weir_stamp_}note';

const LINE = /^weir-squid1 (\d{1,11})\.(\d{3}) (\w+)((?: (?:\d{1,15}|-)){4}) ([\w-]+)$/;

export const squidLine: LineFormat = (line) => {
  const [, seconds, millis, result, sizes, word] = LINE.exec(line) ?? [];
  if (!word) return undefined;
  if (word === '-') return 'free';
  const { id, uid, dst } = readStamp(word);
  const endedMs = 1000 * Number(seconds) + Number(millis);
  // A later rule of Squid's refused it. The entry still ends the request for `connections=`.
  if (result!.includes('DENIED')) return { id, uid, dst, down: 0, up: 0, endedMs };
  const [sent, sentHead, received, receivedHead] = sizes!.trim().split(' ');
  const down = bodyBytes(sent, sentHead);
  return { id, uid, dst, down, up: bodyBytes(received, receivedHead), endedMs };
};

function bodyBytes(whole?: string, head?: string): number {
  return Math.max((Number(whole) || 0) - (Number(head) || 0), 0);
}
