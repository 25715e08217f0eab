import { createPrivateKey, X509Certificate } from 'node:crypto';
import type { DaemonConfig, TlsFiles } from '../config/types.js';
import { Failure, messageOf } from '../failure.js';
import { readPem } from '../text/pem.js';
import { readTextFile } from '../text/read.js';

/** Each field is PEM text. `cert` and `key` come together. */
export interface Tls {
  readonly cert?: string;
  readonly key?: string;
  readonly ca?: string;
}

export interface Credentials {
  readonly secret?: Buffer | undefined;
  /** Without this, the link is plain ws. */
  readonly tls?: Tls | undefined;
  readonly linkEncryption?: DaemonConfig['linkEncryption'];
}

type Source = Pick<DaemonConfig, 'secretFile' | 'tls' | 'linkEncryption'> & {
  readonly serverTls?: boolean;
};

/** The files are checked now, so that a bad one stops the start and not the first link. */
export function loadCredentials(source: Source): Credentials {
  const { secretFile, tls, serverTls, linkEncryption } = source;
  return {
    linkEncryption,
    secret: secretFile === undefined ? undefined : loadSecret(secretFile),
    tls: serverTls || tls.cert || tls.key || tls.ca ? loadTls(tls) : undefined,
  };
}

export function loadSecret(file: string, directive = 'secret_file'): Buffer {
  return load(directive, file, readTextFile, 'a secret', (text) => {
    const secret = text.replace(/\r\n?/g, '\n').trim();
    if (!secret) throw new Error(`it is empty; try: weir secret > ${file}`);
    return Buffer.from(secret);
  });
}

function loadTls(files: TlsFiles): Tls {
  const ca = files.ca && loadCertificate('tls_ca', files.ca)[0];
  if (!files.cert && !files.key) return { ca };
  if (!files.cert || !files.key) throw new Failure('tls_cert and tls_key must be set together');
  const [cert, parsed] = loadCertificate('tls_cert', files.cert);
  return load('tls_key', files.key, readPem, `the PEM key of ${files.cert}`, (key) => {
    if (key.includes('ENCRYPTED')) throw new Error('it is locked with a passphrase');
    if (!parsed.checkPrivateKey(createPrivateKey(key))) throw new Error('it is another key');
    return { cert, key, ca };
  });
}

function loadCertificate(directive: string, file: string): [string, X509Certificate] {
  return load(directive, file, readPem, 'a PEM certificate', (text) => [
    text,
    new X509Certificate(text),
  ]);
}

function load<T>(
  directive: string,
  file: string,
  read: (file: string) => string,
  expected: string,
  parse: (text: string) => T,
): T {
  let text: string;
  try {
    text = read(file);
  } catch (error) {
    throw new Failure(`${directive}: ${messageOf(error)}`);
  }
  try {
    return parse(text);
  } catch (error) {
    throw new Failure(`${directive}: ${file} does not hold ${expected}: ${messageOf(error)}`);
  }
}
