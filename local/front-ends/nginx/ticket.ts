import { decodeQueryValue, headerText } from '../http/identity.js';

/**
 * What nginx says about a request. It works this out once, sends it as the body of every admission
 * subrequest and writes it to the log, so what is charged is what was admitted.
 *
 * UID and DST may hold any byte, so the request's id parts them: it is random, and no client can
 * know it beforehand.
 */
export const TICKET_TEMPLATE =
  '$request_id $weir_head $weir_uid_form $limit_proxy_host $request_id $limit_proxy_xuid';

interface Ticket {
  readonly id: string;
  readonly uid: string;
  readonly dst: string;
  /** The length of the request's head, which is all that nginx has read when it asks. */
  readonly headBytes: number;
}

const TICKET = /^([\da-f]{32}) (\d{1,15}) (text|query) (.*?) \1 (.*)$/s;
const NON_ASCII = /[\x80-\xff]/;

/** Takes the ticket's bytes as Latin-1. */
export function parseTicket(latin1: string): Ticket | undefined {
  const match = TICKET.exec(latin1);
  if (!match) return undefined;
  const uid = headerText(match[5]!);
  return {
    id: match[1]!,
    uid: match[3] === 'query' ? decodeQueryValue(uid) : uid,
    dst: dstText(match[4]!),
    headBytes: Number(match[2]),
  };
}

/** Always UTF-8, like `resolvePath`: a stray byte must not change how the rest of a path reads. */
function dstText(latin1: string): string {
  return NON_ASCII.test(latin1) ? Buffer.from(latin1, 'latin1').toString() : latin1;
}
