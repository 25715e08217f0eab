import { createHash, randomBytes, timingSafeEqual } from 'node:crypto';
import { existsSync, mkdirSync, renameSync, writeFileSync } from 'node:fs';
import { dirname } from 'node:path';
import { Failure, messageOf } from '../shared/failure.js';
import { readTextFile } from '../shared/text/read.js';

export function readToken(file: string, what = 'admin token'): string {
  const token = readTextFile(file).trim();
  if (/^[\x21-\x7e]+$/.test(token)) return token;
  throw new Failure(`${file} must hold one ${what}: printable ASCII, without spaces`);
}

export function ensureToken(file: string, what = 'admin token'): string {
  try {
    if (!existsSync(file)) {
      mkdirSync(dirname(file), { recursive: true });
      const token = `${randomBytes(24).toString('base64url')}\n`;
      writeFileSync(`${file}.new`, token, { mode: 0o600, flush: true });
      renameSync(`${file}.new`, file);
    }
  } catch (error) {
    throw new Failure(`cannot make the ${what} ${file}: ${messageOf(error)}`);
  }
  return readToken(file, what);
}

export function bearsToken(authorization: string | undefined, token: string): boolean {
  const digest = (text: string): Buffer => createHash('sha256').update(text).digest();
  const given = /^Bearer +(\S+)$/i.exec(authorization ?? '')?.[1];
  return given !== undefined && timingSafeEqual(digest(given), digest(token));
}
