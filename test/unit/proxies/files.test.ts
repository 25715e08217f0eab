import { writeFileSync } from 'node:fs';
import { hashSync } from 'bcryptjs';
import fc from 'fast-check';
import { Registry } from 'prom-client';
import { describe, expect, onTestFinished, test } from 'vitest';
import { parseHosts, upstreamFor } from '../../../local/front-ends/reverse-proxy/hosts.js';
import { parseUsers } from '../../../local/front-ends/users/users-file.js';
import { openUsers, type LoginResult } from '../../../local/front-ends/users/users.js';
import { SourceErrors } from '../../../shared/text/problems.js';
import { readTextFile } from '../../../shared/text/read.js';
import { recordedLog } from '../../support/recorded-log.js';
import { until } from '../../support/wait.js';
import { fileWith } from './setup.js';

const HASH = hashSync('open sesame', 4);
const USERS = `# staff\nZoë café#1\n\nbob ${HASH}\n`;
const HOSTS = '# sites\nbücher.example 127.0.0.1:1\n.example http://127.0.0.1:2\n';

const SAVES: Record<string, (text: string) => string | Buffer> = {
  CRLF: (text) => text.replaceAll('\n', '\r\n'),
  CR: (text) => text.replaceAll('\n', '\r'),
  'a BOM': (text) => `\ufeff${text}`,
  'UTF-16': (text) => Buffer.from(`\ufeff${text}`, 'utf16le'),
  tabs: (text) => text.replaceAll(' ', '\t\t'),
  'no-break spaces': (text) => text.replaceAll(' ', '\u00a0'),
  'stray spaces': (text) => text.replaceAll('\n', ' \n  '),
  'no final newline': (text) => text.trimEnd(),
};

test.each(Object.keys(SAVES))('both files read the same with %s', (name) => {
  const saved = (text: string) => readTextFile(fileWith(SAVES[name](text)));
  expect(parseUsers(saved(USERS), 'f')).toEqual(parseUsers(USERS, 'f'));
  expect(parseHosts(saved(HOSTS), 'f')).toEqual(parseHosts(HOSTS, 'f'));
});

test.each([parseUsers, parseHosts])('%o gives a result or located errors for any text', (parse) => {
  const word = fc.constantFrom(
    'a',
    '.',
    '*',
    ':',
    '1',
    '#',
    '"',
    '$2y$',
    'http://',
    '[',
    ' ',
    '\n',
  );
  const text = fc.array(fc.oneof(word, word, fc.string({ unit: 'binary' })), { size: 'medium' });
  fc.assert(
    fc.property(text, (words) => {
      try {
        parse(words.join(''), 'f');
      } catch (error) {
        expect(error).toBeInstanceOf(SourceErrors);
        expect((error as Error).message).toMatch(/^f:\d+:\d+: /);
      }
    }),
    { seed: 9, numRuns: 1000 },
  );
});

describe('a users file', () => {
  async function open(text: string) {
    const file = fileWith(text);
    const { log, text: logged } = recordedLog();
    const removed: string[] = [];
    const users = await openUsers(file, 'test', { log, metrics: new Registry() }, (names) =>
      removed.push(...names),
    );
    onTestFinished(() => users.close());
    const verify = (name: string, password: string) =>
      new Promise<LoginResult>((done) => users.verify({ name, password }, '::1', done));
    return { file, users, verify, removed, logged };
  }

  test.each([
    ['hunter2', '1:1: this line has no password'],
    ['ann;hunter2', '1:1: this line looks like CSV'],
    ['ann:hunter2', '1:1: a name has no colon'],
    ['"ann lee" hunter2', '1:1: this file has no quoting'],
    ['// hunter2', '1:1: only # starts a comment'],
    ['ann\u200b hunter2', '1:1: this name holds an invisible'],
    ['ann hunter2\u00a0x', '1:5: this password holds an invisible character or an unusual space'],
    [`${'a'.repeat(256)} hunter2`, '1:1: this name is longer than 255'],
    ['ann a\n ann hunter2', '2:2: "ann" is listed twice'],
    ['ann $apr1$hunter2', '1:5: $apr1$ hashes are not supported; expected bcrypt'],
    ['ann $6$hunter2', '1:5: $6$ hashes are not supported'],
    ['ann {SHA}hunter2', '1:5: {SHA} hashes are not supported'],
    ['ann $2y$05$hunter2', '1:5: this bcrypt hash is damaged'],
    [`ann ${HASH.replace('$04$', '$31$')}`, '1:5: this hash is too slow'],
  ])('with %j is refused, and no password is shown', (text, message) => {
    expect(() => parseUsers(text, 'f')).toThrow(`f:${message}`);
    expect(() => parseUsers(text, 'f')).not.toThrow('hunter2');
  });

  test('takes the rest of the line as the password, and warns where that may surprise', async () => {
    const { verify, logged } = await open('ann one # old\nbob "two"\n');
    expect([(await verify('ann', 'one # old')).ok, (await verify('ann', 'one')).ok]).toEqual([
      true,
      false,
    ]);
    expect(logged()).toMatch(/:1:5: warning: the # .*:2:5: warning: the quotes/s);
  });

  test.each([
    ['ann\thunter2\t100 GB', '1:5: warning: the tab and what follows .* spreadsheet'],
    ['Ann Lee\thunter2', '1:5: warning: the tab and what follows'],
    ['ann hunter2 100 GB', '1:5: warning: this password ends in a size'],
    ['ann\t\t100 GB', '1:6: warning: this password ends in a size'],
    ['ann,hunter2,100 GB', '1:1: warning: the comma or semicolon is part of this name'],
    ['User Name\tPassword\nann hunter2', '1:1: warning: this line looks like column headings'],
    ['bob\tx\nann\t1.23457E+11', '2:5: warning: a spreadsheet seems to have read'],
    ['ann\t#NAME?', '1:5: warning: a spreadsheet seems to have read'],
    ['ann\t#DIV/0!', '1:5: warning: a spreadsheet seems to have read'],
    ['ann\t########', '1:5: warning: a spreadsheet seems to have read'],
    ['Staff list\n\nann\thunter2', '1:1: warning: this line has no tab, unlike the next'],
    ['# nobody', ' warning: this file has no users'],
  ])('with %j gives one warning, and no password is shown', (text, message) => {
    const { warnings } = parseUsers(text, 'f');
    expect(warnings).toEqual([expect.stringMatching(`^f:${message}`)]);
    expect(warnings[0]).not.toContain('hunter2');
  });

  test('with phrases and empty trailing cells gives no warning', () => {
    const { accounts, warnings } = parseUsers('ann open sesame 7\nuser 1\nbob\t12g\t\t', 'f');
    expect([accounts.size, warnings]).toEqual([3, []]);
  });

  test('that turns empty keeps its users, until a comment says that it is meant', async () => {
    const { file, verify, removed, logged } = await open('ann one');
    writeFileSync(file, '');
    await until('the complaint', () => logged().includes(':1:1: the file is empty'));
    expect([(await verify('ann', 'one')).ok, removed]).toEqual([true, []]);
    writeFileSync(file, '# nobody');
    await until('the removal', () => removed.length);
    expect((await verify('ann', 'one')).ok).toBe(false);
  });

  test('matches accents however they are composed, and letter case exactly', async () => {
    const { verify } = await open(USERS);
    const decomposed = ['Zoë', 'café#1'].map((text) => text.normalize('NFD'));
    expect(await verify(decomposed[0], decomposed[1])).toEqual({ ok: true, name: 'Zoë' });
    expect((await verify('zoë', 'café#1')).ok).toBe(false);
  });

  test('works a hash out once, and does not take the hash for the password', async () => {
    const { users, verify } = await open(USERS.replace('$2b$', '$2y$'));
    const many = await Promise.all(Array.from({ length: 999 }, () => verify('bob', 'open sesame')));
    expect(many.every(({ ok }) => ok)).toBe(true);
    expect((await verify('bob', HASH)).ok).toBe(false);
    let atOnce: LoginResult | undefined;
    users.verify({ name: 'bob', password: 'open sesame' }, '::1', (result) => (atOnce = result));
    expect(atOnce?.ok).toBe(true);
  });

  test('turns guesses away once too many wait', async () => {
    const { verify } = await open(USERS);
    const verdicts = await Promise.all(
      Array.from({ length: 300 }, (_, i) => verify('bob', `${i}`)),
    );
    expect(verdicts.filter((result) => !result.ok && result.busy)).toHaveLength(300 - 256);
  });

  test('is followed: a bad one changes nothing, a good one forgets old passwords', async () => {
    const { file, verify, removed, logged } = await open(USERS);
    writeFileSync(file, 'bob\n');
    await until('the complaint', () => logged().includes('1:1: this line has no password'));
    expect([(await verify('bob', 'open sesame')).ok, removed]).toEqual([true, []]);
    writeFileSync(file, `bob ${hashSync('new', 4)}\n`);
    await until('the removal', () => removed.length > 0);
    const verdicts = [await verify('bob', 'open sesame'), await verify('bob', 'new')];
    expect([removed, verdicts.map(({ ok }) => ok)]).toEqual([['Zoë'], [false, true]]);
  });
});

describe('a hosts file', () => {
  const hosts = parseHosts(
    '.org a:1\n*.example.org a:2\n.b.example.org a:3\nX.B.example.org. a:4\nbücher.example a:5',
    'f',
  );

  test.each([
    ['x.b.example.org:8080', 4],
    ['y.x.b.example.org', 3],
    ['b.example.org', 3],
    ['ab.example.org', 2],
    ['example.org', 1],
    ['xn--bcher-kva.example', 5],
    ['example.com', undefined],
  ])('sends %s to upstream %s', (host, port) => {
    expect(upstreamFor(hosts, host)).toBe(port && `http://a:${port}`);
  });

  test('reports all its errors at once', () => {
    const text = 'a\nb:80 a:1\nc*d a:1\ne ftp://a\nf a:1\nF a:2\ng a:1 a:2';
    expect(() => parseHosts(text, 'f')).toThrow(
      /^f:1:1: expected.*\nf:2:1: .*port.*\nf:3:1: .*not a host.*\nf:4:3: .*\nf:6:1: .*twice\nf:7:1: /,
    );
  });
});
