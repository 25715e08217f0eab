import type { Client } from '../relay/client.js';
import { closeGently } from '../relay/closing.js';
import type { Notice } from '../relay/notices.js';
import type { Opening } from '../relay/tunnel.js';
import type { Credentials, Users } from '../users/users.js';
import {
  loginReply,
  METHOD,
  methodReply,
  parseGreeting,
  parseLogin,
  parseRequest,
  requestReply,
  STATUS,
  type Parsed,
  type Request,
} from './socks5-messages.js';

const STATUS_BY_REASON: Record<string, number | undefined> = {
  'upstream-refused': STATUS.connectionRefused,
  'upstream-unknown': STATUS.hostUnreachable,
  'upstream-timeout': STATUS.timedOut,
};

export const SOCKS5_ANSWERS: Omit<Opening, 'connect'> = {
  accepted: () => requestReply(STATUS.succeeded),
  refused: ({ reason, status }: Notice) =>
    requestReply(STATUS_BY_REASON[reason] ?? (status < 500 ? STATUS.notAllowed : STATUS.failure)),
};

/**
 * Takes a client through SOCKS5 as far as its request, which `requested` must answer. Bytes sent
 * ahead of the answer stay in the socket.
 */
export function greetSocks5(
  client: Client,
  users: Users | undefined,
  requested: (request: Request) => void,
): void {
  const { socket } = client;

  function refuse(answer: Buffer): void {
    socket.write(answer);
    closeGently(client);
  }

  function expect<T>(parse: (bytes: Buffer) => Parsed<T>, then: (message: T) => void): void {
    let bytes: Buffer = Buffer.alloc(0);
    const ended = (): void => closeGently(client);
    const received = (chunk: Buffer): void => {
      bytes = Buffer.concat([bytes, chunk]);
      const parsed = parse(bytes);
      if (!parsed) return;
      socket.pause().off('data', received).off('end', ended);
      if ('refusal' in parsed) return refuse(parsed.refusal);
      if (parsed.length < bytes.length) socket.unshift(bytes.subarray(parsed.length));
      then(parsed.value);
    };
    if (socket.readableEnded) ended();
    else socket.on('data', received).on('end', ended).resume();
  }

  function logIn(credentials: Credentials): void {
    const accept = (): void => {
      socket.write(loginReply(true));
      expect(parseRequest, requested);
    };
    if (!users) return accept();
    users.verify(credentials, client.address, (result) =>
      client.run(() => {
        if (socket.destroyed) return;
        if (!result.ok) return refuse(loginReply(false));
        client.user = result.name;
        accept();
      }),
    );
  }

  expect(parseGreeting, (methods) => {
    const method = !users && methods.includes(METHOD.none) ? METHOD.none : METHOD.password;
    if (!methods.includes(method)) return refuse(methodReply(METHOD.unacceptable));
    socket.write(methodReply(method));
    if (method === METHOD.none) expect(parseRequest, requested);
    else expect(parseLogin, logIn);
  });
}
