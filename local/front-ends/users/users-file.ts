import { Problems } from '../../../shared/text/problems.js';
import { shown } from '../../../shared/text/words.js';
import { canonicalUid, MAX_UID_LENGTH } from '../../../shared/uid.js';

// The format is GOST's, which has no quoting, so the tokenizer of the other files does not serve.
// No message may show a password, nor a lone word, which could be one.

export interface Account {
  /** The name, spelt as in the file, is the UID. */
  readonly name: string;
  readonly password: string;
  readonly hashed: boolean;
}

/** SOCKS5 cannot carry a longer password. */
const MAX_PASSWORD_BYTES = 255;
/** Each step of the cost doubles the time, and at this cost a check takes seconds. */
const MAX_BCRYPT_COST = 14;

const LINE_END = /\r\n|[\n\r\u0085\u2028\u2029]/;
const BCRYPT = /^\$2[aby]\$(0[4-9]|[1-3]\d)\$[./A-Za-z\d]{53}$/;
const HASH_SCHEME =
  /^(\$(1|2[a-z]?|5|6|7|g?y|apr1|md5|sha1|scrypt|argon2i?d?|pbkdf2[\w-]*)\$|\{[A-Z][A-Z\d-]+\})/;
const INVISIBLE = /(?![ \t\u200c\u200d])[\p{Cc}\p{Cf}\p{Zs}]/u;
const QUOTES = /^["'‘“„«].*["'’”“»]$/;
const MAKE_HASH = "make one with: htpasswd -nB NAME | tr : ' '";

/** Returns the accounts, keyed by their name in Unicode NFC. Throws every error of the file at once. */
export function parseUsers(
  text: string,
  file: string,
): { accounts: Map<string, Account>; warnings: string[] } {
  const accounts = new Map<string, Account>();
  const errors = new Problems(file);
  const warnings = new Problems(file, 'warning');
  for (const [index, written] of text.split(LINE_END).entries()) {
    const content = written.trim();
    if (!content || content.startsWith('#')) continue;
    const name = content.split(/\s/, 1)[0]!;
    const password = content.slice(name.length).trim();
    const atName = { line: index + 1, column: written.indexOf(name) + 1 };
    const atPassword = { line: index + 1, column: written.trimEnd().length - password.length + 1 };

    const nameFault = faultInName(name, password, accounts);
    const passwordFault = faultInPassword(password);
    if (nameFault) errors.add(atName, nameFault);
    else if (passwordFault) errors.add(atPassword, passwordFault);
    else if (/\s#/.test(password)) {
      warnings.add(atPassword, 'the # and what follows are part of this password, not a comment');
    } else if (QUOTES.test(password)) {
      warnings.add(atPassword, 'the quotes are part of this password');
    }
    accounts.set(name.normalize(), { name, password, hashed: BCRYPT.test(password) });
  }
  errors.throwIfAny();
  return { accounts, warnings: warnings.lines() };
}

function faultInName(
  name: string,
  password: string,
  earlier: Map<string, Account>,
): string | false {
  if (name.includes(':')) return 'a name has no colon; expected a name, a space and a password';
  if (!password) return 'this line has no password; expected a name, a space and a password';
  if (INVISIBLE.test(name)) return 'this name holds an invisible character; type it again';
  if (/^["‘“„«]/.test(name)) return 'this file has no quoting; expected a name without spaces';
  if (name === '//') return 'only # starts a comment in this file';
  if (!canonicalUid(name)) return `this name is longer than ${MAX_UID_LENGTH} characters`;
  return earlier.has(name.normalize()) && `${shown(name)} is listed twice`;
}

function faultInPassword(password: string): string | false {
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
