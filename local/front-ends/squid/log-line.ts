import { wholeNumber } from '../../../shared/text/digits.js';
import type { LineFormat } from '../front-end.js';
import { readStamp } from '../stamp.js';

/** This is Squid's `logformat`. It gives the size each way, each followed by its head's size. */
export const LOG_TEMPLATE = 'weir-squid1 %ts.%03tu %Ss %<st %<sh %>st %>sh %{weir_stamp_}note';

const SIZE = String.raw`(\d{1,15}|-)`;
const LINE = RegExp(
  String.raw`^weir-squid1 (\d{1,11})\.(\d{3}) (\w+) ${SIZE} ${SIZE} ${SIZE} ${SIZE} ([\w-]+)$`,
);

export const squidLine: LineFormat = (line) => {
  const match = LINE.exec(line);
  if (!match) return undefined;
  if (match[8] === '-') return 'free';
  const { id, uid, dst } = readStamp(match[8]!);
  const endedMs = 1000 * wholeNumber(match[1]!) + wholeNumber(match[2]!);
  // A later rule of Squid's refused it. The entry still ends the request for `connections=`.
  if (match[3]!.includes('DENIED')) return { id, uid, dst, down: 0, up: 0, endedMs };
  const down = bodyBytes(match[4]!, match[5]!);
  return { id, uid, dst, down, up: bodyBytes(match[6]!, match[7]!), endedMs };
};

function bodyBytes(whole: string, head: string): number {
  return Math.max(wholeNumber(whole) - wholeNumber(head), 0);
}
