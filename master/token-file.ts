import { hash, randomBytes } from 'node:crypto';
import { existsSync, mkdirSync, renameSync, writeFileSync } from 'node:fs';
import { dirname } from 'node:path';
import { Failure, messageOf } from '../shared/failure.js';
import { readTextFile } from '../shared/text/read.js';

export function readToken(file: string, what = 'admin token'): string {
  const token = readTextFile(file).trim();
  if (/^[\x21-\x7e]+$/.test(token)) return token;
  throw new Failure(`${file} must hold one ${what}: printable ASCII, without spaces`);
}

export function newToken(): string {
  return randomBytes(24).toString('base64url');
}

export function ensureToken(file: string, what = 'admin token'): string {
  try {
    if (!existsSync(file)) {
      mkdirSync(dirname(file), { recursive: true });
      writeFileSync(`${file}.new`, `${newToken()}\n`, { mode: 0o600, flush: true });
      renameSync(`${file}.new`, file);
    }
  } catch (error) {
    throw new Failure(`cannot make the ${what} ${file}: ${messageOf(error)}`);
  }
  return readToken(file, what);
}

/** Tokens are compared by their hashes, so the time that a comparison takes gives no token away. */
export function hashToken(token: string): string {
  return hash('sha256', token, 'hex');
}

export function bearerOf(authorization: string | undefined): string | undefined {
  return /^Bearer +(\S+)$/i.exec(authorization ?? '')?.[1];
}
