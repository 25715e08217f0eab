import { createPrivateKey, hkdfSync, X509Certificate } from 'node:crypto';
import { createSecureContext, type SecureContext } from 'node:tls';
import { Failure, messageOf } from '../../../shared/failure.js';
import { readPem } from '../../../shared/text/pem.js';

const TICKET_KEY_BYTES = 48;

export function loadCertificate(
  { cert, key }: { cert: string; key: string },
  ticketSecret?: string,
): SecureContext {
  try {
    const pem = { cert: readPem(cert), key: readPem(key) };
    // OpenSSL is content with a key of another type, and then fails every client.
    if (!new X509Certificate(pem.cert).checkPrivateKey(createPrivateKey(pem.key))) {
      throw new Error('the key belongs to another certificate');
    }
    if (!ticketSecret) return createSecureContext(pem);
    // The keys depend on the certificate, so that a new one also ends the old sessions.
    const keys = hkdfSync('sha256', ticketSecret, pem.cert, 'tickets', TICKET_KEY_BYTES);
    return createSecureContext({ ...pem, ticketKeys: Buffer.from(keys) });
  } catch (error) {
    throw new Failure(`cannot use cert=${cert} with key=${key}: ${messageOf(error)}`);
  }
}
