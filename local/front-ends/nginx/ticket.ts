import { wholeNumber } from '../../../shared/text/digits.js';
import { decodeQueryValue, dstText, headerText } from '../http/identity.js';

/**
 * A ticket is what nginx says about a request. nginx works it out once, sends it as the body of
 * every admission subrequest and writes it to the log, so what is charged is what was admitted. UID
 * and DST may hold any byte, so the request's id separates them: no client can guess it.
 */
export const TICKET_TEMPLATE =
  '$request_id $weir_head $weir_uid_form $limit_proxy_host $request_id $limit_proxy_xuid';

/**
 * For `live_cut`, this line goes before the ticket in the subrequest. The realip module may have put
 * an address from a header into `$remote_addr`, and these variables keep the socket's own.
 */
export const ENDS_TEMPLATE =
  '@$realip_remote_addr,$realip_remote_port,$server_addr,$server_port,$connection,$server_protocol\\n';

/** This line goes just before the ticket in the subrequest. A config of release 0.2.0 has none. */
export const ADDRESS_TEMPLATE = '=$remote_addr\\n';

interface Ticket {
  readonly address: string | undefined;
  readonly id: string;
  readonly uid: string;
  readonly dst: string;
  /** nginx has read only the request's head when it asks, so this is the head's length. */
  readonly headBytes: number;
}

const TICKET = /^(?:=(\S*)\n)?([\da-f]{32}) (\d{1,15}) (text|query) (.*?) \2 (.*)$/s;

/** The ticket's bytes are given as Latin-1. */
export function parseTicket(latin1: string): Ticket | undefined {
  const match = TICKET.exec(latin1);
  if (!match) return undefined;
  const uid = headerText(match[6]!);
  return {
    address: match[1],
    id: match[2]!,
    uid: match[4] === 'query' ? decodeQueryValue(uid) : uid,
    dst: dstText(match[5]!),
    headBytes: wholeNumber(match[3]!),
  };
}

/** This parts a subrequest's body into the connection's ends, if it tells them, and the ticket. */
export function splitEnds(body: string): [ends: string | undefined, ticket: string] {
  const end = body.startsWith('@') ? body.indexOf('\n') : -1;
  return end < 0 ? [undefined, body] : [body.slice(1, end), body.slice(end + 1)];
}
