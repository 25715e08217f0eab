// A TLS 1.3 client (RFC 8446) that leaves the machine to the server. The server does a full
// handshake. The client keeps one key, and checks neither the certificate nor its signature.
import {
  createCipheriv,
  createDecipheriv,
  createHmac,
  createPublicKey,
  diffieHellman,
  generateKeyPairSync,
  hash,
  randomBytes,
} from 'node:crypto';
import { connect } from 'node:net';

const [ALERT, HANDSHAKE, DATA] = [21, 22, 23];
const FINISHED = 20;
const TAG_BYTES = 16;

const hex = (text: string) => Buffer.from(text.replaceAll(' ', ''), 'hex');
const join = (...parts: Buffer[]) => Buffer.concat(parts);
const sha256 = (...parts: Buffer[]) => hash('sha256', join(...parts), 'buffer');
const hmac = (key: Buffer, data: Buffer) => createHmac('sha256', key).update(data).digest();
const length16 = (bytes: number) => Buffer.of(bytes >> 8, bytes & 255);
const sized = (body: Buffer) => join(length16(body.length), body);

function expand(secret: Buffer, label: string, context = Buffer.alloc(0), bytes = 32) {
  const name = Buffer.from(`tls13 ${label}`);
  const info = [length16(bytes), Buffer.of(name.length), name, Buffer.of(context.length), context];
  return hmac(secret, join(...info, Buffer.of(1))).subarray(0, bytes);
}

const ZEROS = Buffer.alloc(32);
const nextSecret = (secret: Buffer, input: Buffer) =>
  hmac(expand(secret, 'derived', sha256()), input);
const EARLY_SECRET = hmac(ZEROS, ZEROS);

const { publicKey, privateKey } = generateKeyPairSync('x25519');
/** This extension holds an X25519 key in the server's hello. */
const SERVER_KEY_SHARE = hex('0033 0024 001d 0020');
/** It offers only TLS 1.3, AES-128-GCM, X25519 and RSA-PSS with SHA-256. */
const CLIENT_HELLO = (() => {
  const offers = hex('002b 0003 02 0304  000a 0004 0002 001d  000d 0004 0002 0804');
  const key = Buffer.from(publicKey.export({ format: 'jwk' }).x!, 'base64url');
  const extensions = sized(join(offers, hex('0033 0026 0024 001d 0020'), key));
  const body = join(hex('0303'), randomBytes(32), hex('00 0002 1301 0100'), extensions);
  return join(hex('01 00'), sized(body));
})();

/** The keys of one direction in one phase of a connection. */
class RecordKeys {
  private readonly key: Buffer;
  private readonly iv: Buffer;
  private records = 0;

  constructor(readonly secret: Buffer) {
    this.key = expand(secret, 'key', undefined, 16);
    this.iv = expand(secret, 'iv', undefined, 12);
  }

  seal(type: number, body: Buffer) {
    const head = join(hex('17 0303'), length16(body.length + 1 + TAG_BYTES));
    const cipher = createCipheriv('aes-128-gcm', this.key, this.nonce()).setAAD(head);
    const sealed = cipher.update(join(body, Buffer.of(type)));
    return join(head, sealed, cipher.final(), cipher.getAuthTag());
  }

  open(record: Buffer) {
    const cipher = createDecipheriv('aes-128-gcm', this.key, this.nonce());
    cipher.setAAD(record.subarray(0, 5)).setAuthTag(record.subarray(-TAG_BYTES));
    const plain = join(cipher.update(record.subarray(5, -TAG_BYTES)), cipher.final());
    return { type: plain.at(-1), body: plain.subarray(0, -1) };
  }

  private nonce() {
    const nonce = Buffer.from(this.iv);
    nonce.writeUInt16BE(nonce.readUInt16BE(10) ^ this.records++, 10);
    return nonce;
  }
}

/** Sends `request` on a new connection to loopback, and gives all that comes before the close. */
export function overNewTls(port: number, request: string) {
  const socket = connect({ host: '127.0.0.1', port, noDelay: true });
  socket.write(join(hex('16 0301'), sized(CLIENT_HELLO)));
  const transcript = [CLIENT_HELLO];
  let secret: Buffer;
  let own: RecordKeys;
  let theirs: RecordKeys;
  let response = '';

  function serverHello(body: Buffer) {
    const at = body.indexOf(SERVER_KEY_SHARE) + SERVER_KEY_SHARE.length;
    const key = { kty: 'OKP', crv: 'X25519', x: body.toString('base64url', at, at + 32) };
    const shared = diffieHellman({
      privateKey,
      publicKey: createPublicKey({ key, format: 'jwk' }),
    });
    secret = nextSecret(EARLY_SECRET, shared);
    const digest = sha256(CLIENT_HELLO, body);
    own = new RecordKeys(expand(secret, 'c hs traffic', digest));
    theirs = new RecordKeys(expand(secret, 's hs traffic', digest));
    transcript.push(body);
  }

  function finish() {
    const digest = sha256(...transcript);
    const proof = hmac(expand(own.secret, 'finished'), digest);
    const finished = own.seal(HANDSHAKE, join(Buffer.of(FINISHED, 0), sized(proof)));
    secret = nextSecret(secret, ZEROS);
    own = new RecordKeys(expand(secret, 'c ap traffic', digest));
    theirs = new RecordKeys(expand(secret, 's ap traffic', digest));
    socket.write(join(finished, own.seal(DATA, Buffer.from(request))));
  }

  /** OpenSSL gives each message of a handshake a record of its own. */
  function receive(record: Buffer) {
    if (record[0] === HANDSHAKE) return serverHello(record.subarray(5));
    if (record[0] === ALERT) throw new Error(`The server sent the TLS alert ${record[6]}`);
    if (record[0] !== DATA) return;
    const { type, body } = theirs.open(record);
    if (type === DATA) response += body.toString('latin1');
    if (type !== HANDSHAKE) return;
    transcript.push(body);
    if (body[0] === FINISHED) finish();
  }

  return new Promise<string>((resolve, reject) => {
    let input = Buffer.alloc(0);
    socket.on('error', reject).on('end', () => resolve(response));
    socket.on('data', (chunk) => {
      input = join(input, chunk);
      while (input.length >= 5 && input.length >= 5 + input.readUInt16BE(3)) {
        const end = 5 + input.readUInt16BE(3);
        receive(input.subarray(0, end));
        input = input.subarray(end);
      }
    });
  });
}
