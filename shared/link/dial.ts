import { isIP, type Socket } from 'node:net';
import { connect as connectTls, createSecureContext, TLSSocket } from 'node:tls';
import type { Logger } from 'pino';
import { WebSocket } from 'ws';
import type { Endpoint } from '../config/types.js';
import { codeOf, messageOf } from '../failure.js';
import { formatEndpoint, isLoopback } from '../net/address.js';
import { connectToHost } from '../net/connect.js';
import type { ClientTransport } from '../net/transport.js';
import { openTunnel } from '../net/tunnel.js';
import { attach, encode, type Schema } from './codec.js';
import type { Caller, Dial } from './channel.js';
import { Connection, SOCKET_OPTIONS, SUBPROTOCOL } from './connection.js';
import type { Credentials } from './credentials.js';
import { keyOf } from './encryption.js';
import { LinkFault } from './fault.js';
import { answerChallenge, encryptionFor } from './greeting.js';

/** A plain attempt is three round trips. TLS adds up to two, and a proxy up to three. */
const DEADLINE_MS = { plain: 1500, tls: 500, via: 1500 };
const SERVER_TOO_OLD =
  'the caller has link_encryption required, and the server runs release 0.2.0 or has no secret_file';

export interface DialOptions<In, Out = unknown> extends Credentials {
  readonly endpoint: Endpoint;
  /** A server takes any path, so this is only for a proxy in front of it. */
  readonly path?: string | undefined;
  readonly via?: string | undefined;
  readonly transport?: ClientTransport | undefined;
  readonly caller: Caller;
  readonly schema: Schema<In>;
  /** An exposed link ends rather than carry such a message. */
  readonly holdsAccounts?: (message: Out) => boolean;
  readonly deadlineMs?: number;
  /** The faults of an open link are logged here, with the stack if a receiver throws. */
  readonly log?: Logger;
}

/** `tls` makes the link wss, and an empty one trusts the usual authorities. It never retries. */
export function dialer<In, Out>(options: DialOptions<In, Out>): Dial<In, Out> {
  const { endpoint, tls, via, transport, secret, caller, schema, holdsAccounts } = options;
  const deadlineMs =
    options.deadlineMs ??
    DEADLINE_MS.plain + (tls ? DEADLINE_MS.tls : 0) + (via || transport ? DEADLINE_MS.via : 0);
  const secureContext = tls && createSecureContext(tls);
  const log = options.log?.child({ server: formatEndpoint(endpoint) });
  const key = secret && keyOf(secret);
  const staysLocal = !via && !transport && isLoopback(endpoint.host);
  // A transport's server stays silent to a caller that has the wrong key.
  const hint = transport ? '; check the address, and args= of main_server_transport' : '';
  let wasPlain = false;

  /** The warning is not repeated while the same server is dialled again and again. */
  function notePlain(isPlain: boolean): void {
    if (isPlain && !wasPlain) {
      log?.warn('the link to this server is not encrypted, as it runs release 0.2.0; upgrade it');
    }
    wasPlain = isPlain;
  }

  function connect(signal: AbortSignal): Promise<Socket> {
    if (transport) return transport.connect(endpoint, signal);
    const { host, port } = endpoint;
    return via ? openTunnel(via, endpoint, signal) : connectToHost({ host, port }, signal);
  }

  async function reach(signal: AbortSignal, fail: (reason: string) => void): Promise<Socket> {
    const guard = (socket: Socket): Socket =>
      socket.on('error', (error) => fail(explain(error, socket)));
    const { host } = endpoint;
    const socket = await connect(signal);
    guard(socket).setNoDelay(true);
    if (!secureContext) return socket;
    const servername = isIP(host) ? undefined : host;
    return guard(connectTls({ socket, secureContext, host, servername }));
  }

  return (opened, failed) => {
    const abandoned = new AbortController();
    let settled = false;
    let graceMs = 0;
    let deadline = setTimeout(() => {
      const expire = (): void => fail(`no answer within ${(deadlineMs + graceMs) / 1000} s${hint}`);
      if (graceMs === 0) expire();
      else deadline = setTimeout(expire, graceMs);
    }, deadlineMs);

    function settle(): boolean {
      clearTimeout(deadline);
      if (settled) return false;
      return (settled = true);
    }

    function fail(reason: string): void {
      if (!settle()) return;
      abandoned.abort();
      failed(reason);
    }

    function upgrade(socket: Socket): void {
      if (settled) return void socket.destroy();
      const url = `${tls ? 'wss' : 'ws'}://${formatEndpoint(endpoint)}${options.path ?? '/'}`;
      const ws = new WebSocket(url, SUBPROTOCOL, {
        ...SOCKET_OPTIONS,
        createConnection: () => socket,
      });
      abandoned.signal.addEventListener('abort', () => ws.terminate());
      ws.on('error', (error) => fail(explain(error, socket)));
      ws.on('unexpected-response', (_request, { statusCode }) => fail(explainStatus(statusCode)));
      ws.on('open', () => greet(ws, socket));
    }

    function greet(ws: WebSocket, socket: Socket): void {
      let answer: ReturnType<typeof answerChallenge> | undefined;
      const connection = new Connection(ws, socket, {
        text(text) {
          if (!answer) return challenged(text);
          answer.checkWelcome(text);
          if (!settle()) return;
          notePlain(secret !== undefined && !connection.encrypted);
          attach(connection, schema, opened, { log, exposed: isExposed(), holdsAccounts });
        },
        ended: fail,
      });
      const isExposed = (): boolean => !connection.encrypted && !staysLocal;

      function challenged(text: string): void {
        const sayHello = (binding: string | undefined): void => {
          answer = answerChallenge(text, caller, secret, binding);
          connection.send(encode({ ...answer.hello, exposed: isExposed() || undefined }));
        };
        switch (encryptionFor(text, secret, connection.binding)) {
          case 'needed':
            // Only a server that has answered gets more time, so a frozen one is left as soon.
            graceMs = DEADLINE_MS.tls;
            return connection.encrypt(key!, () => sayHello(connection.binding));
          case 'present':
            return sayHello(connection.binding);
          case 'unavailable':
            if (options.linkEncryption === 'required' && !tls) throw new LinkFault(SERVER_TOO_OLD);
            return sayHello(undefined);
        }
      }
    }

    reach(abandoned.signal, fail)
      .then(upgrade)
      .catch((error: unknown) => fail(explain(error)));
    return () => {
      if (settle()) abandoned.abort();
    };
  };
}

const UNREACHABLE = 'this machine has no route to it';
const CAUSES: Record<string, string> = {
  ECONNREFUSED: 'connection refused: nothing listens there',
  ENOTFOUND: 'its host name is not known',
  EAI_AGAIN: 'its host name could not be looked up',
  EHOSTUNREACH: UNREACHABLE,
  ENETUNREACH: UNREACHABLE,
};

function explain(error: unknown, socket?: Socket): string {
  const code = codeOf(error) ?? '';
  const message = messageOf(error);
  const cut = code === 'ECONNRESET' || code === 'EPIPE';
  if (CAUSES[code]) return CAUSES[code];
  if (!(socket instanceof TLSSocket)) {
    return cut ? 'it hung up without an answer; if it uses TLS, this side must too' : message;
  }
  if (socket.authorizationError) {
    const mend = code === 'ERR_TLS_CERT_ALTNAME_INVALID' ? 'the address dialled' : 'tls_ca';
    return `its certificate is not accepted (${message.trim()}); check it against ${mend}`;
  }
  if (/wrong version number|packet length too long/.test(message)) {
    return 'it does not speak TLS, and this side is set to';
  }
  if (/ALERT_.*(CERTIFICATE|UNKNOWN_CA)/.test(code) || (cut && socket.authorized)) {
    return 'it hung up after TLS began; it may want a client certificate (tls_cert) signed by its tls_ca';
  }
  return `TLS failed: ${message}`;
}

function explainStatus(status = 0): string {
  return status >= 500
    ? `a proxy in front of it answered HTTP ${status}`
    : `it answered HTTP ${status}: not Weir's main_server_port, a wrong main_server_path, or a proxy that passes no WebSocket`;
}
