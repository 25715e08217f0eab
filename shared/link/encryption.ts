// TLS 1.3 with a pre-shared key runs inside the WebSocket, as binary messages. So it reaches from
// one end of a link to the other, through any proxy that passes a WebSocket or ends an outer TLS.
import { constants, hkdfSync } from 'node:crypto';
import { Duplex } from 'node:stream';
import { connect, createSecureContext, TLSSocket, type SecureContext } from 'node:tls';
import { KIB } from '../bytes.js';
import { codeOf, messageOf } from '../failure.js';
import { LinkFault, WRONG_SECRET } from './fault.js';

const IDENTITY = 'weir';
/** A message for many links waits in their queues once, and is encrypted this much at a time. */
const PIECE_BYTES = 256 * KIB;
/** Inside TLS, a frame starts with one byte for its kind and three for its length. */
const HEADER_BYTES = 4;
const KINDS = ['message', 'close'] as const;

export type FrameKind = (typeof KINDS)[number];

export interface EncryptionOwner {
  /** `sent` runs when the bytes have left this process. */
  transmit(bytes: Buffer, sent: () => void): void;
  /** This throws if a frame of this length may not be received. */
  checkLength(bytes: number): void;
  received(kind: FrameKind, text: string): void;
  failed(error: unknown): void;
}

let context: SecureContext | undefined;

/** OpenSSL adds a fresh Diffie-Hellman exchange to the key, which gives forward secrecy. */
function sharedContext(): SecureContext {
  return (context ??= createSecureContext({
    minVersion: 'TLSv1.3',
    // A key from `pskCallback` goes only with SHA-256.
    ciphers: 'TLS_AES_128_GCM_SHA256:TLS_CHACHA20_POLY1305_SHA256',
    // Some builds of Node would choose P-384, which is slow when thousands of agents return at once.
    ecdhCurve: 'X25519:P-256',
    // No authority is trusted, so no certificate can take the place of the key.
    ca: [],
    secureOptions: constants.SSL_OP_NO_TICKET,
  }));
}

export function keyOf(secret: Buffer): Buffer {
  return Buffer.from(hkdfSync('sha256', secret, '', 'weir link key', 32));
}

/** Only the two ends of one TLS session have the same binding (RFC 9266). */
export function bindingOf(socket: unknown): string | undefined {
  if (!(socket instanceof TLSSocket) || socket.getProtocol() !== 'TLSv1.3') return undefined;
  return socket.exportKeyingMaterial(32, 'EXPORTER-Channel-Binding', Buffer.of()).toString('hex');
}

/** This is one end of a TLS session, which carries whole frames. */
export class Encryption {
  established = false;
  unsentBytes = 0;

  private readonly wire: Duplex;
  private readonly tls: TLSSocket;
  private unsent: Buffer[] = [];
  private writing = false;
  private flushed: (() => void) | undefined;
  private partial: Buffer[] = [];
  private partialBytes = 0;
  private wantedBytes = HEADER_BYTES;

  constructor(
    side: 'caller' | 'server',
    psk: Buffer,
    private readonly owner: EncryptionOwner,
    ready?: () => void,
  ) {
    const socket = (this.wire = new Duplex({
      read() {},
      write: (bytes: Buffer, _encoding, done) => owner.transmit(bytes, () => done()),
    }));
    const secureContext = sharedContext();
    const accepting = { isServer: true, secureContext, pskCallback: () => psk };
    this.tls =
      side === 'server'
        ? new TLSSocket(socket, accepting)
        : connect({ socket, secureContext, pskCallback: () => ({ psk, identity: IDENTITY }) });
    this.tls
      .once(side === 'server' ? 'secure' : 'secureConnect', () => {
        this.established = true;
        ready?.();
      })
      .on('data', (bytes: Buffer) => this.collect(bytes))
      .on('error', (error) => this.fail(error))
      // A server's socket that no `tls.Server` has made reports errors after the handshake only so.
      .on('_tlsError', (error) => this.fail(error));
  }

  get binding(): string | undefined {
    return this.established ? bindingOf(this.tls) : undefined;
  }

  /** These bytes have come from the peer. */
  receive(bytes: Buffer): void {
    this.wire.push(bytes);
  }

  send(kind: FrameKind, body: Buffer): void {
    const header = Buffer.allocUnsafe(HEADER_BYTES);
    header[0] = KINDS.indexOf(kind);
    header.writeUIntBE(body.length, 1, 3);
    this.unsent.push(header, body);
    this.unsentBytes += HEADER_BYTES + body.length;
    if (!this.writing) this.writeNext();
  }

  /** The reason is the last frame. `flushed` runs when everything has been transmitted. */
  close(reason: string, flushed: () => void): void {
    this.flushed = flushed;
    this.send('close', Buffer.from(reason));
  }

  destroy(): void {
    this.established = false;
    this.unsent = [];
    this.tls.destroy();
  }

  /** Messages that were sent during one write share the next, and so its cost. */
  private readonly writeNext = (error?: Error | null): void => {
    this.writing = !error && this.unsent.length > 0;
    if (!this.writing) return this.flushed?.();
    const { unsent } = this;
    let [count, bytes] = [0, 0];
    while (count < unsent.length && bytes < PIECE_BYTES) bytes += unsent[count++]!.length;
    const taken = unsent.splice(0, count);
    if (bytes > PIECE_BYTES) unsent.unshift(taken.at(-1)!.subarray(PIECE_BYTES - bytes));
    const piece = Buffer.concat(taken, Math.min(bytes, PIECE_BYTES));
    this.unsentBytes -= piece.length;
    this.tls.write(piece, this.writeNext);
  };

  private collect(chunk: Buffer): void {
    this.partial.push(chunk);
    this.partialBytes += chunk.length;
    if (this.partialBytes < this.wantedBytes) return;
    const bytes = this.partial.length === 1 ? chunk : Buffer.concat(this.partial);
    try {
      const used = this.deliverFrames(bytes);
      this.partial = used < bytes.length ? [bytes.subarray(used)] : [];
      this.partialBytes = bytes.length - used;
    } catch (error) {
      this.tls.removeAllListeners('data');
      this.owner.failed(error);
    }
  }

  /** Returns how many bytes belonged to whole frames. */
  private deliverFrames(bytes: Buffer): number {
    for (let start = 0; ; start += this.wantedBytes) {
      this.wantedBytes = HEADER_BYTES;
      if (start + HEADER_BYTES > bytes.length) return start;
      const kind = KINDS[bytes[start]!];
      if (!kind) throw new LinkFault('an encrypted frame is of an unknown kind');
      const length = bytes.readUIntBE(start + 1, 3);
      this.owner.checkLength(length);
      this.wantedBytes += length;
      const end = start + this.wantedBytes;
      if (end > bytes.length) return start;
      this.owner.received(kind, bytes.toString('utf8', start + HEADER_BYTES, end));
    }
  }

  private fail(error: unknown): void {
    const cause = codeOf(error) ?? messageOf(error);
    const wrongKey = !this.established && /BINDER|ILLEGAL_PARAMETER|DECRYPT_ERROR/.test(cause);
    this.established = false;
    this.owner.failed(new LinkFault(wrongKey ? WRONG_SECRET : `encryption failed (${cause})`));
  }
}
