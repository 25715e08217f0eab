import { wholeNumber } from '../../../shared/text/digits.js';
import type { LineFormat } from '../front-end.js';
import { parseTicket } from './ticket.js';

/** This is nginx's `log_format`. Only admitted requests are logged. */
export const LOG_TEMPLATE =
  'weir1 $msec $status $body_bytes_sent $request_length "$upstream_bytes_sent" "$weir_ticket"';

const LINE = /^weir1 (\d{1,11})\.(\d{3}) (\d{3}) (\d{1,15}) (\d{1,15}) "([-\d,: ]*)" "([^"]*)"$/;
const SWITCHING_PROTOCOLS = '101';

export const nginxLine: LineFormat = (line) => {
  const match = LINE.exec(line);
  const ticket = match && parseTicket(unescapeBytes(match[7]!));
  if (!match || !ticket) return undefined;
  const { id, uid, dst, headBytes } = ticket;
  const bodyBytes = Math.max(wholeNumber(match[5]!) - headBytes, 0);
  // $request_length stops at the handshake, so a tunnel's upload is known only from the far side.
  const up = match[3] === SWITCHING_PROTOCOLS ? lastTry(match[6]!) : bodyBytes;
  const endedMs = 1000 * wholeNumber(match[1]!) + wholeNumber(match[2]!);
  return { id, uid, dst, down: wholeNumber(match[4]!), up, endedMs };
};

/** nginx logs quotes, backslashes and all bytes beyond printable ASCII as `\xHH`. */
function unescapeBytes(text: string): string {
  if (!text.includes('\\')) return text;
  return text.replace(/\\x([\dA-F]{2})/g, (_, hex: string) =>
    String.fromCharCode(parseInt(hex, 16)),
  );
}

/** An upstream variable lists one value for each server that was tried. */
function lastTry(list: string): number {
  const bytes = Number(list.slice(list.lastIndexOf(' ') + 1));
  return Number.isSafeInteger(bytes) && bytes > 0 ? bytes : 0;
}
