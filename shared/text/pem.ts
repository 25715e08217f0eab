import { Failure } from '../failure.js';
import { encodingOf, readBytes } from './read.js';

/**
 * OpenSSL is strict about lines, and may pass over a certificate of a chain without an error. So the
 * result has bare lines. Text around the blocks means nothing, and may be in any code page.
 */
export function readPem(path: string): string {
  const bytes = readBytes(path);
  const text = new TextDecoder(encodingOf(bytes))
    .decode(bytes)
    // A file without a final line break may have been joined to the next.
    .replace(/-----(?=\ufeff?-----BEGIN )/g, '$&\n');
  if (!text.includes('-----BEGIN ')) {
    const advice = text.trim() ? '; convert a binary .cer, .der or .pfx file with openssl' : '';
    throw new Failure(`${path} is not a PEM file, as it has no -----BEGIN line${advice}`);
  }
  return text
    .split(/\r*\n|\r/)
    .map((line) => line.trim())
    .join('\n');
}
