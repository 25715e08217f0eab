import type { IncomingMessage } from 'node:http';
import type { Socket } from 'node:net';
import { KIB } from '../../../shared/bytes.js';
import type { Cancel } from '../../../shared/clock.js';
import type { Pass, Refusal } from '../../gate.js';
import { checkWatched, type WatchedContext } from '../front-end.js';
import { type ApiRoute, whileOpen } from '../http/api-route.js';
import { badRequest } from '../http/refusal.js';
import { parseTicket, splitEnds } from './ticket.js';

export const ADMISSION_PATH = '/nginx/admit';
export const MAX_TICKET_BYTES = 32 * KIB;
/** nginx must wait longer than this, or a client could make it fail open by filling a queue. */
export const MAX_HOLD_MS = 30_000;
/** A head that overflows nginx's buffer would look to it like an agent that is down. */
const MAX_MESSAGE_BYTES = 768;

/**
 * `auth_request` understands only 2xx, 401 and 403. Every refusal travels as a 401, which leaves
 * the site's 403s and their pages alone, and `X-Weir` has the rest.
 */
export interface AuthReply {
  readonly status: 204 | 401;
  /** It is Latin-1: `RATE RATE_AFTER` or nothing for a pass, else `STATUS RETRY_AFTER MESSAGE`. */
  readonly detail: string;
}

/** Like `Gate.check`, this answers at once or later. It never throws. */
export type AdmitTicket = (
  ticket: string,
  done: (reply: AuthReply) => void,
  asker?: Socket,
) => Cancel | undefined;

export const PLAIN_PASS: AuthReply = { status: 204, detail: '' };
const UNREADABLE = refusalReply(
  badRequest('The user and destination are too long, or not in the form that Weir expects.'),
);
const HELD_TOO_LONG = refusalReply({
  status: 429,
  retryAfterSeconds: 1,
  message: 'The request waited too long for its turn.',
});
const FAULT = refusalReply({ status: 500, message: 'The quota check failed.' });

export function createAdmission(context: WatchedContext): AdmitTicket {
  const { log, watch } = context;
  const counts = watch.counts.nginx;
  return (body, done, asker) => {
    const [ends, text] = splitEnds(body);
    const ticket = body.length > MAX_TICKET_BYTES ? undefined : parseTicket(text);
    if (!ticket) return void done(UNREADABLE);
    let hold: NodeJS.Timeout | undefined = undefined;
    let answered = false;
    let withdraw: Cancel | undefined;
    try {
      withdraw = checkWatched(context, ticket, { proxy: 'nginx', ends, asker }, (outcome) => {
        answered = true;
        clearTimeout(hold);
        if (outcome.ok) counts.admitted++;
        done(outcome.ok ? passReply(outcome) : refusalReply(outcome));
      });
    } catch (error) {
      log.error({ err: error }, 'an admission failed');
      return answered ? undefined : void done(FAULT);
    }
    if (answered) return undefined;
    hold = setTimeout(() => {
      withdraw?.();
      done(HELD_TOO_LONG);
    }, MAX_HOLD_MS);
    return () => {
      clearTimeout(hold);
      withdraw?.();
    };
  };
}

/** This route admits the requests that the fast path passes on to node:http. */
export function admissionRoute(admit: AdmitTicket): ApiRoute {
  return {
    method: 'POST',
    path: ADMISSION_PATH,
    async handle(request, response) {
      const ticket = await readTicket(request);
      const reply = await whileOpen<AuthReply>(response, (done) =>
        admit(ticket, done, request.socket),
      );
      if (!reply) return;
      response.statusCode = reply.status;
      if (reply.detail) response.setHeader('X-Weir', reply.detail);
      response.end();
    },
  };
}

/** Only so much of an over-long ticket is kept as is needed to refuse it. */
function readTicket(request: IncomingMessage): Promise<string> {
  return new Promise((resolve) => {
    let ticket = '';
    request.on('data', (chunk: Buffer) => {
      if (ticket.length <= MAX_TICKET_BYTES) ticket += chunk.toString('latin1');
    });
    request.on('end', () => resolve(ticket));
  });
}

function passReply({ zone }: Pass): AuthReply {
  if (!zone?.rate.down) return PLAIN_PASS;
  return { status: 204, detail: `${Math.ceil(zone.rate.down)} ${zone.rateAfterBytes}` };
}

function refusalReply(refusal: Omit<Refusal, 'ok' | 'reason'>): AuthReply {
  const { status, retryAfterSeconds, message } = refusal;
  const retry = retryAfterSeconds === undefined ? '-' : Math.ceil(retryAfterSeconds);
  const bytes = Buffer.allocUnsafe(MAX_MESSAGE_BYTES);
  const length = bytes.write(message.replace(/\p{Cc}/gu, '?'));
  return { status: 401, detail: `${status} ${retry} ${bytes.toString('latin1', 0, length)}` };
}
