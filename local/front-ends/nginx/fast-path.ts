import type { Socket } from 'node:net';
import type { Cancel } from '../../../shared/clock.js';
import { send } from '../http/send.js';
import {
  type AdmitTicket,
  ADMISSION_PATH,
  MAX_TICKET_BYTES,
  PLAIN_PASS,
  type AuthReply,
} from './admission.js';

/**
 * The printed config makes nginx send exactly these bytes, and then the body's length. No browser
 * can send so bare a head, so no origin needs checking here.
 */
export const HEAD = `POST ${ADMISSION_PATH} HTTP/1.1\r\nHost: localhost\r\nContent-Length: `;
const HEAD_END = '\r\n\r\n';
const MAX_DIGITS = String(MAX_TICKET_BYTES).length;
/** Reading pauses once this much waits behind a late answer. */
const MAX_BACKLOG_BYTES = 2 * MAX_TICKET_BYTES;
const PLAIN_PASS_BYTES = Buffer.from('HTTP/1.1 204 No Content\r\n\r\n');
const ZERO = 0x30;

/**
 * The fast path answers nginx's admission subrequests without an HTTP parser, which would be most
 * of the agent's work for each. At the first byte of any other request, the connection goes to
 * `serveHttp` for good, with that request unread.
 */
export class FastPath {
  private readonly connections = new Set<FastConnection>();

  constructor(
    private readonly admit: AdmitTicket,
    private readonly serveHttp: (socket: Socket) => void,
    private readonly idleTimeoutMs: number,
  ) {}

  serve(socket: Socket): void {
    const connection = new FastConnection(socket, this.admit, (passOn) => {
      this.connections.delete(connection);
      socket.setTimeout(0);
      if (passOn) this.serveHttp(socket);
    });
    this.connections.add(connection);
    socket.setTimeout(this.idleTimeoutMs);
  }

  closeIdleConnections(): void {
    for (const connection of this.connections) if (connection.idle) connection.close();
  }

  closeAllConnections(): void {
    for (const connection of this.connections) connection.close();
  }
}

class FastConnection {
  /** This holds the bytes that are received and not yet parsed, as Latin-1. */
  private input = '';
  /** One request is decided at a time, which keeps the answers in order. */
  private deciding = false;
  private withdraw: Cancel | undefined;
  private advancing = false;
  private paused = false;

  constructor(
    private readonly socket: Socket,
    private readonly admit: AdmitTicket,
    private readonly leave: (passOn: boolean) => void,
  ) {
    this.subscribe('on');
  }

  get idle(): boolean {
    return !this.deciding && this.input === '' && this.socket.writableLength === 0;
  }

  readonly close = (): void => {
    this.abandon();
    this.socket.destroy();
    this.leave(false);
  };

  private subscribe(method: 'on' | 'off'): void {
    const { socket } = this;
    socket[method]('data', this.receive);
    socket[method]('drain', this.advance);
    socket[method]('end', this.end);
    for (const event of ['close', 'error', 'timeout']) socket[method](event, this.close);
  }

  private readonly receive = (chunk: Buffer): void => {
    this.input += chunk.toString('latin1');
    this.advance();
  };

  /** nginx hangs up on a subrequest when its client has left. */
  private readonly end = (): void => {
    this.abandon();
    this.socket.end();
  };

  private abandon(): void {
    this.input = '';
    this.withdraw?.();
    this.withdraw = undefined;
  }

  private readonly advance = (): void => {
    if (this.advancing) return;
    this.advancing = true;
    while (this.input !== '' && !this.deciding && !this.socket.writableNeedDrain) {
      const frame = frameOf(this.input);
      if (frame === 'partial') break;
      if (frame === 'foreign') return this.passOn();
      const ticket = this.input.slice(frame.start, frame.end);
      this.input = this.input.slice(frame.end);
      this.deciding = true;
      this.withdraw = this.admit(ticket, this.answer, this.socket);
    }
    this.advancing = false;
    this.setPaused(this.input.length > MAX_BACKLOG_BYTES);
  };

  private readonly answer = (reply: AuthReply): void => {
    this.deciding = false;
    this.withdraw = undefined;
    send(this.socket, '', reply === PLAIN_PASS ? PLAIN_PASS_BYTES : encode(reply), '');
    this.advance();
  };

  private setPaused(paused: boolean): void {
    if (paused === this.paused) return;
    this.paused = paused;
    if (paused) this.socket.pause();
    else this.socket.resume();
  }

  private passOn(): void {
    this.subscribe('off');
    this.socket.pause();
    this.socket.unshift(this.input, 'latin1');
    this.leave(true);
    this.socket.resume();
  }
}

function frameOf(input: string): { start: number; end: number } | 'partial' | 'foreign' {
  if (!input.startsWith(HEAD)) return HEAD.startsWith(input) ? 'partial' : 'foreign';
  let at = HEAD.length;
  let length = 0;
  for (; at < HEAD.length + MAX_DIGITS; at++) {
    const digit = input.charCodeAt(at) - ZERO;
    if (!(digit >= 0 && digit <= 9)) break;
    length = length * 10 + digit;
  }
  if (at === input.length) return 'partial';
  if (at === HEAD.length || length > MAX_TICKET_BYTES) return 'foreign';
  if (!input.startsWith(HEAD_END, at)) {
    return HEAD_END.startsWith(input.slice(at)) ? 'partial' : 'foreign';
  }
  const start = at + HEAD_END.length;
  return start + length > input.length ? 'partial' : { start, end: start + length };
}

function encode({ status, detail }: AuthReply): Buffer {
  const opening = status === 204 ? '204 No Content' : '401 Unauthorized\r\nContent-Length: 0';
  return Buffer.from(`HTTP/1.1 ${opening}\r\nX-Weir: ${detail}\r\n\r\n`, 'latin1');
}
