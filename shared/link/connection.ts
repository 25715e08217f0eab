import type { Socket } from 'node:net';
import { TLSSocket } from 'node:tls';
import type { WebSocket } from 'ws';
import { formatBytes, KIB, MIB } from '../bytes.js';
import { codeOf, messageOf } from '../failure.js';
import { bindingOf, Encryption, type EncryptionOwner } from './encryption.js';
import { LinkFault } from './fault.js';

export const MAX_FRAME_BYTES = 4 * MIB;
export const MAX_UNSENT_BYTES = 64 * MIB;
/** A peer may send no more than this before it has authenticated. */
const MAX_GREETING_BYTES = 8 * KIB;
export const HEARTBEAT_MS = 500;
export const MAX_SILENT_BEATS = 5;

/** This is one full read. Node would make 31 more from one socket before another had a turn. */
const TURN_BYTES = 64 * KIB;
/** This is as long as `ws` waits for the answer to a close. */
const FLUSH_WAIT_MS = 30_000;
const MAX_REASON_BYTES = 123;
const NORMAL_CLOSURE = 1000;
const POLICY_VIOLATION = 1008;
const MESSAGE_TOO_BIG = 1009;
const TOO_LARGE = `a message is larger than ${formatBytes(MAX_FRAME_BYTES)}`;

export const SUBPROTOCOL = 'weir';
export const SOCKET_OPTIONS = { maxPayload: MAX_FRAME_BYTES, perMessageDeflate: false };

interface FrameHandler {
  /** If this throws, the connection ends. */
  text(text: string): void;
  /** It runs at most once, never inside `send` or after `close`. `fault` is what was thrown. */
  ended(reason: string, fault?: unknown): void;
}

export class Connection {
  private static readonly all = new Set<Connection>();
  private static checkedAtMs = 0;

  private heartbeat: NodeJS.Timeout;
  private heartbeatMs = HEARTBEAT_MS;
  private beatAtMs = performance.now();
  private hasSent = false;
  private handler: FrameHandler | undefined;
  private open = true;
  private trusted = false;
  private greetingBytes = 0;
  private silentBeats = 0;
  private encryption: Encryption | undefined;
  private offeredKey: Buffer | undefined;

  constructor(
    private readonly ws: WebSocket,
    private readonly socket: Socket,
    handler: FrameHandler,
  ) {
    this.handler = handler;
    Connection.all.add(this);
    this.heartbeat = setInterval(() => this.beat(), HEARTBEAT_MS);
    socket.on('data', (chunk: Buffer) => {
      this.heard(chunk.length);
      if (chunk.length >= TURN_BYTES) this.yieldToOtherLinks();
    });
    ws.on('message', (data: Buffer, binary) => {
      this.receive(data, binary);
      Connection.sendOverdueBeats();
    });
    ws.on('error', (error) => {
      const tooLarge = codeOf(error) === 'WS_ERR_UNSUPPORTED_MESSAGE_LENGTH';
      this.fail(new LinkFault(tooLarge ? TOO_LARGE : error.message));
    });
    ws.on('close', (code, reason) => {
      Connection.all.delete(this);
      clearInterval(this.heartbeat);
      this.end(describeClose(code, reason.toString()));
      this.encryption?.destroy();
    });
  }

  /** No timer runs until every link with input has been read, which under load can take seconds. */
  private static sendOverdueBeats(): void {
    const nowMs = performance.now();
    if (nowMs - Connection.checkedAtMs < HEARTBEAT_MS / 2) return;
    Connection.checkedAtMs = nowMs;
    for (const one of Connection.all) {
      if (one.trusted && nowMs - one.beatAtMs >= one.heartbeatMs + HEARTBEAT_MS / 2) one.sendBeat();
    }
  }

  /** This is true with TLS inside the WebSocket, or with TLS around it on this side's hop. */
  get encrypted(): boolean {
    return this.encryption !== undefined || this.socket instanceof TLSSocket;
  }

  /** This names the innermost TLS session that carries the messages. */
  get binding(): string | undefined {
    return this.encryption ? this.encryption.binding : bindingOf(this.socket);
  }

  /** The caller starts TLS inside the WebSocket, and sends nothing until it is `ready`. */
  encrypt(key: Buffer, ready: () => void): void {
    this.startEncryption('caller', key, ready);
  }

  /** The caller may start TLS with this key, in place of its first message. */
  offerEncryption(key: Buffer): void {
    this.offeredKey = key;
  }

  /** The greeting's size limit is lifted, heartbeats start, and `handler` takes over. */
  trust(handler: FrameHandler): void {
    this.trusted = true;
    this.handler = handler;
  }

  pace(heartbeatMs: number): void {
    if (!this.open || heartbeatMs === this.heartbeatMs) return;
    this.heartbeatMs = heartbeatMs;
    clearInterval(this.heartbeat);
    this.heartbeat = setInterval(() => this.beat(), heartbeatMs);
  }

  send(text: Buffer): void {
    if (!this.open) return;
    if (text.length > MAX_FRAME_BYTES) {
      const limit = formatBytes(MAX_FRAME_BYTES);
      return this.failLater(`a message of ${text.length} bytes is too large to send (${limit})`);
    }
    if (!this.hasRoomFor(text.length)) return;
    this.hasSent = true;
    if (this.encryption) this.encryption.send('message', text);
    else this.ws.send(text, { binary: false });
  }

  /** What was sent is still delivered, and the handler hears nothing more. */
  close(reason: string): void {
    this.handler = undefined;
    this.shut(NORMAL_CLOSURE, reason);
  }

  /** Unlike `close`, this tells the handler that the connection has ended. */
  dismiss(reason: string): void {
    this.shut(NORMAL_CLOSURE, reason);
    this.end(reason);
  }

  private heard(bytes: number): void {
    this.silentBeats = 0;
    if (this.trusted) return;
    this.greetingBytes += bytes;
    if (this.greetingBytes <= MAX_GREETING_BYTES) return;
    this.fail(greetingTooLarge());
    this.ws.terminate();
  }

  private yieldToOtherLinks(): void {
    this.ws.pause();
    setImmediate(() => this.ws.resume());
  }

  private receive(data: Buffer, binary: boolean): void {
    if (!this.open) return;
    try {
      if (binary && this.offeredKey) this.startEncryption('server', this.offeredKey);
      this.offeredKey = undefined;
      if (this.encryption) {
        if (!binary) throw new LinkFault('a plain message came on an encrypted link');
        return this.encryption.receive(data);
      }
      if (binary) throw new LinkFault('a message is binary, and JSON text was expected');
      this.checkLength(data.length);
      this.handler?.text(data.toString());
    } catch (error) {
      this.fail(error);
    }
  }

  private checkLength(bytes: number): void {
    if (!this.trusted && bytes > MAX_GREETING_BYTES) throw greetingTooLarge();
    if (bytes > MAX_FRAME_BYTES) throw new LinkFault(TOO_LARGE);
  }

  private startEncryption(side: 'caller' | 'server', key: Buffer, ready?: () => void): void {
    const owner: EncryptionOwner = {
      transmit: (bytes, sent) => this.ws.send(bytes, sent),
      checkLength: (bytes) => this.checkLength(bytes),
      received: (kind, text) => {
        if (!this.open) return;
        if (kind === 'message') return this.handler?.text(text);
        this.ws.close(NORMAL_CLOSURE);
        this.end(describeClose(NORMAL_CLOSURE, shorten(text, MAX_REASON_BYTES)));
      },
      failed: (error) => this.fail(error),
    };
    this.encryption = new Encryption(side, key, owner, ready);
  }

  /**
   * Silence is counted in our own beats and not in time. After a stall of ours there is one late
   * beat, and what the peer sent meanwhile is read before the next.
   */
  private beat(): void {
    // A greeting has its own deadline.
    if (!this.trusted && this.open) return;
    if (++this.silentBeats >= MAX_SILENT_BEATS) {
      this.ws.terminate();
      this.end(`the peer was silent for ${MAX_SILENT_BEATS} heartbeats`);
    } else this.sendBeat();
  }

  /** An unasked pong is WebSocket's one-way heartbeat. At a slower pace, any message stands in for it. */
  private sendBeat(): void {
    const isNeeded = !this.hasSent || this.heartbeatMs === HEARTBEAT_MS;
    this.hasSent = false;
    this.beatAtMs = performance.now();
    if (isNeeded && this.open && this.hasRoomFor(0)) this.ws.pong();
  }

  private hasRoomFor(bytes: number): boolean {
    const unsentBytes = this.ws.bufferedAmount + (this.encryption?.unsentBytes ?? 0);
    if (unsentBytes + bytes <= MAX_UNSENT_BYTES) return true;
    this.failLater(`the peer reads too slowly: ${formatBytes(MAX_UNSENT_BYTES)} wait to be sent`);
    this.ws.terminate();
    return false;
  }

  private fail(error: unknown): void {
    const reason = error instanceof LinkFault ? error.message : `failed: ${messageOf(error)}`;
    this.shut(POLICY_VIOLATION, reason);
    this.end(reason, error);
  }

  /** The sender is in the middle of its own work, and must not be called back from inside it. */
  failLater(reason: string): void {
    this.shut(POLICY_VIOLATION, reason);
    process.nextTick(() => this.end(reason, new LinkFault(reason)));
  }

  private shut(code: number, reason: string): void {
    if (!this.open) return;
    this.open = false;
    const { ws, encryption } = this;
    const short = shorten(reason, MAX_REASON_BYTES);
    if (!encryption?.established || ws.readyState !== ws.OPEN) return ws.close(code, short);
    // A reason may quote a message, so it is encrypted too.
    const deadline = setTimeout(() => ws.terminate(), FLUSH_WAIT_MS).unref();
    ws.once('close', () => clearTimeout(deadline));
    encryption.close(short, () => ws.close(code));
  }

  private end(reason: string, fault?: unknown): void {
    const { handler } = this;
    this.open = false;
    this.handler = undefined;
    handler?.ended(reason, fault);
  }
}

/** The cut falls between characters, as half of one would make the peer reject the frame. */
export function shorten(text: string, limitBytes: number): string {
  if (Buffer.byteLength(text) <= limitBytes) return text;
  const { read } = new TextEncoder().encodeInto(text, new Uint8Array(limitBytes - '...'.length));
  return `${text.slice(0, read)}...`;
}

function greetingTooLarge(): LinkFault {
  return new LinkFault(`the greeting is larger than ${formatBytes(MAX_GREETING_BYTES)}`);
}

function describeClose(code: number, reason: string): string {
  // The reason may end up on an operator's terminal.
  if (reason) return reason.replace(/\p{Cc}/gu, ' ');
  return code === MESSAGE_TOO_BIG ? TOO_LARGE : 'the connection was lost';
}
