import { Problems, type Place } from '../../../shared/text/problems.js';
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
const NAME_HEADING = /^(user|user_?name|name|login|uid|account|e-?mail)s?$/i;
const PASSWORD_HEADING = /^(name\s+)?(pass(word|wd)?|pwd?|hash)s?(\s|$)/i;
const ENDS_IN_SIZE = /\s\d[\d.,]*\s?[kmgt]i?b?$|^\d[\d.,]*\s[kmgt]i?b$/i;
const ROUNDED_NUMBER = /^\d([.,]\d+)?E\+\d+$/;
const CELL_ERROR = /^#(NAME\?|VALUE!|REF!|N\/A)$/;
const TITLE =
  'this line has no tab, unlike the next; if it is a title, start it with #, or it is an account';
const MAKE_HASH = "make one with: htpasswd -nB NAME | tr : ' '";

/** Returns the accounts, keyed by their name in Unicode NFC. Throws every error of the file at once. */
export function parseUsers(
  text: string,
  file: string,
): { accounts: Map<string, Account>; warnings: string[] } {
  const accounts = new Map<string, Account>();
  const errors = new Problems(file);
  const warnings = new Problems(file, 'warning');
  let untabbedFirst: Place | undefined;
  for (const [index, written] of text.split(LINE_END).entries()) {
    const content = written.trim();
    if (!content || content.startsWith('#')) continue;
    const name = content.split(/\s/, 1)[0]!;
    const password = content.slice(name.length).trim();
    const atName = { line: index + 1, column: written.indexOf(name) + 1 };
    const atPassword = { line: index + 1, column: written.trimEnd().length - password.length + 1 };

    const tabbed = content[name.length] === '\t';
    if (accounts.size === 0) untabbedFirst = tabbed ? undefined : atName;
    else if (accounts.size === 1 && tabbed && untabbedFirst) warnings.add(untabbedFirst, TITLE);

    const nameFault = faultInName(name, password, accounts);
    const passwordFault = faultInPassword(password);
    if (nameFault) errors.add(atName, nameFault);
    else if (passwordFault) errors.add(atPassword, passwordFault);
    else {
      const nameDoubt = doubtAboutName(name, password, accounts.size < 2);
      const passwordDoubt = doubtAboutPassword(password);
      if (nameDoubt) warnings.add(atName, nameDoubt);
      else if (passwordDoubt) warnings.add(atPassword, passwordDoubt);
    }
    accounts.set(name.normalize(), { name, password, hashed: BCRYPT.test(password) });
  }
  errors.throwIfAny();
  if (accounts.size === 0) warnings.add(undefined, 'this file has no users, so nobody can log in');
  return { accounts, warnings: warnings.lines() };
}

function faultInName(
  name: string,
  password: string,
  earlier: Map<string, Account>,
): string | false {
  if (name.includes(':')) return 'a name has no colon; expected a name, a space and a password';
  if (!password && /[,;]/.test(name)) {
    return 'this line looks like CSV; expected a name, a space and a password, with no comma or semicolon between them';
  }
  if (!password) return 'this line has no password; expected a name, a space and a password';
  if (INVISIBLE.test(name)) return 'this name holds an invisible character; type it again';
  if (/^["‘“„«]/.test(name)) return 'this file has no quoting; expected a name without spaces';
  if (name === '//') return 'only # starts a comment in this file';
  if (!canonicalUid(name)) return `this name is longer than ${MAX_UID_LENGTH} characters`;
  return earlier.has(name.normalize()) && `${shown(name)} is listed twice`;
}

function doubtAboutName(name: string, password: string, nearTop: boolean): string | false {
  if (nearTop && NAME_HEADING.test(name) && PASSWORD_HEADING.test(password)) {
    return 'this line looks like column headings, but it is an account that anyone could guess; start it with #';
  }
  return (
    /[,;]/.test(name) &&
    'the comma or semicolon is part of this name; if the file is CSV, write a name, a space and a password'
  );
}

function doubtAboutPassword(password: string): string | false {
  if (/\s#/.test(password))
    return 'the # and what follows are part of this password, not a comment';
  if (password.includes('\t')) {
    return 'the tab and what follows are part of this password; if the file comes from a spreadsheet, keep two columns, and no space in a name';
  }
  if (ENDS_IN_SIZE.test(password)) {
    return 'this password ends in a size, which is part of it; quotas belong in the rules';
  }
  if (ROUNDED_NUMBER.test(password) || CELL_ERROR.test(password)) {
    return 'a spreadsheet seems to have read this password as a number or a formula; format its column as text';
  }
  return QUOTES.test(password) && 'the quotes are part of this password';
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
