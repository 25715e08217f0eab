import { hash, randomBytes, randomInt, scrypt, scryptSync } from 'node:crypto';

/** A cost is the binary logarithm of scrypt's N. This one takes 16 MiB and about 50 ms. */
export const FULL_COST = 14;
/** This cost takes about 40 µs, so it protects only a password that is hard to guess anyway. */
const LEAST_COST = 4;
/** The hashes of one import together take no more work than this many hashes at the full cost. */
export const MAX_PASSWORDS_AT_FULL_COST = 128;
/** SOCKS5 cannot carry a longer password. */
const MAX_PASSWORD_BYTES = 255;
/** Each step of the cost doubles the time, and at this cost a check takes seconds. */
const MAX_BCRYPT_COST = 14;

const SALT_BYTES = 12;
const KEY_BYTES = 24;
const RANDOM_POOL_BYTES = 4096;
/** These characters need no escape in a URL or a shell, and none looks like another. */
const ALPHABET = 'abcdefghijkmnpqrstuvwxyzABCDEFGHJKLMNPQRSTUVWXYZ23456789';
const GENERATED_LENGTH = 20;

const SCRYPT = /^\$scrypt\$ln=([1-9]|1[0-4]),r=8,p=1\$([A-Za-z\d+/]{16})\$([A-Za-z\d+/]{32})$/;
const BCRYPT = /^\$2[aby]\$(0[4-9]|[1-3]\d)\$[./A-Za-z\d]{53}$/;
const HASH_SCHEME =
  /^(\$(1|2[a-z]?|5|6|7|g?y|apr1|md5|sha1|scrypt|argon2i?d?|pbkdf2[\w-]*)\$|\{[A-Z][A-Z\d-]+\})/;
export const INVISIBLE = /(?![ \t\u200c\u200d])[\p{Cc}\p{Cf}\p{Zs}]/u;
const MAKE_HASH = "make one with: htpasswd -nB NAME | tr : ' '";

let randomPool = Buffer.alloc(0);

/** Random bytes are fetched many at a time, as an import needs some for each row and a fetch is slow. */
export function secretBytes(count: number): Buffer {
  if (randomPool.length < count) randomPool = randomBytes(RANDOM_POOL_BYTES);
  const bytes = randomPool.subarray(0, count);
  randomPool = randomPool.subarray(count);
  return bytes;
}

/** The password has 116 random bits. */
export function generatePassword(): string {
  const pick = (): string => ALPHABET[randomInt(ALPHABET.length)]!;
  return Array.from({ length: GENERATED_LENGTH }, pick).join('');
}

/** Digests have one length, so `timingSafeEqual` can compare secrets by them. */
export function digestOfSecret(secret: string | Buffer): Buffer {
  return hash('sha256', secret, 'buffer');
}

export function isBcryptHash(text: string): boolean {
  return BCRYPT.test(text);
}

/** This says why a password, or a bcrypt hash in its place, cannot be used. It never quotes it. */
export function faultInPassword(password: string): string | false {
  if (INVISIBLE.test(password)) {
    return 'this password holds an invisible character or an unusual space; type it again';
  }
  if (Buffer.byteLength(password) > MAX_PASSWORD_BYTES) {
    return `this password is longer than ${MAX_PASSWORD_BYTES} bytes`;
  }
  const cost = BCRYPT.exec(password)?.[1];
  if (cost) {
    const slow = Number(cost) > MAX_BCRYPT_COST;
    return slow && `this hash is too slow to check; expected a cost of at most ${MAX_BCRYPT_COST}`;
  }
  const scheme = HASH_SCHEME.exec(password)?.[0];
  if (!scheme) return false;
  return scheme.startsWith('$2')
    ? `this bcrypt hash is damaged, or has text after it; ${MAKE_HASH}`
    : `${scheme} hashes are not supported; expected bcrypt; ${MAKE_HASH}`;
}

/** The work is done on Node's thread pool. A bcrypt hash is returned as it is. */
export function hashPassword(password: string): Promise<string> {
  if (isBcryptHash(password)) return Promise.resolve(password);
  const salt = secretBytes(SALT_BYTES);
  return new Promise((resolve, reject) =>
    scrypt(password.normalize(), salt, KEY_BYTES, { N: 2 ** FULL_COST }, (error, key) =>
      error ? reject(error) : resolve(formatHash(FULL_COST, salt, key)),
    ),
  );
}

/** This blocks its thread, so only a worker thread may call it. */
export function hashPasswordSync(password: string, cost: number): string {
  if (isBcryptHash(password)) return password;
  const salt = secretBytes(SALT_BYTES);
  const key = scryptSync(password.normalize(), salt, KEY_BYTES, { N: 2 ** cost });
  return formatHash(cost, salt, key);
}

/** This is the highest cost at which so many passwords are hashed within a few seconds. */
export function costForBatch(count: number): number {
  const excess = Math.ceil(Math.log2(Math.max(1, count / MAX_PASSWORDS_AT_FULL_COST)));
  return Math.max(LEAST_COST, FULL_COST - excess);
}

/** The salt and the key are in base64. The result is undefined for a hash of another kind. */
export function parseScryptHash(
  text: string,
): { cost: number; salt: string; key: string } | undefined {
  const match = SCRYPT.exec(text);
  return match ? { cost: Number(match[1]), salt: match[2]!, key: match[3]! } : undefined;
}

/** The format is that of the Password Hashing Competition, which other tools read too. */
function formatHash(cost: number, salt: Buffer, key: Buffer): string {
  return `$scrypt$ln=${cost},r=8,p=1$${salt.toString('base64')}$${key.toString('base64')}`;
}
