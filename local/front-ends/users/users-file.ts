import { faultInPassword, INVISIBLE, isBcryptHash } from '../../../shared/accounts/passwords.js';
import { CELL_ERROR } from '../../../shared/csv.js';
import { Problems, type Place } from '../../../shared/text/problems.js';
import { shown } from '../../../shared/text/words.js';
import { canonicalUid, MAX_UID_LENGTH } from '../../../shared/uid.js';

// The format is GOST's, which has no quoting, so the tokenizer of the other files does not serve.
// No message may show a password, nor a lone word, which could be one.

export interface ListedUser {
  /** The name, spelt as in the file, is the UID. */
  readonly name: string;
  readonly password: string;
  readonly hashed: boolean;
}

const LINE_END = /\r\n|[\n\r\u0085\u2028\u2029]/;
const QUOTES = /^["'‘“„«].*["'’”“»]$/;
const NAME_HEADING = /^(user|user_?name|name|login|uid|account|e-?mail)s?$/i;
const PASSWORD_HEADING = /^(name\s+)?(pass(word|wd)?|pwd?|hash)s?(\s|$)/i;
const ENDS_IN_SIZE = /\s\d[\d.,]*\s?[kmgt]i?b?$|^\d[\d.,]*\s[kmgt]i?b$/i;
const ROUNDED_NUMBER = /^\d([.,]\d+)?E\+\d+$/;
const TITLE =
  'this line has no tab, unlike the next; if it is a title, start it with #, or it is an account';

/** Returns the accounts, keyed by their name in Unicode NFC. Throws every error of the file at once. */
export function parseUsers(
  text: string,
  file: string,
): { accounts: Map<string, ListedUser>; warnings: string[] } {
  const accounts = new Map<string, ListedUser>();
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
    accounts.set(name.normalize(), { name, password, hashed: isBcryptHash(password) });
  }
  errors.throwIfAny();
  if (accounts.size === 0) warnings.add(undefined, 'this file has no users, so nobody can log in');
  return { accounts, warnings: warnings.lines() };
}

function faultInName(
  name: string,
  password: string,
  earlier: Map<string, ListedUser>,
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
