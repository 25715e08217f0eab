import { expect, test } from 'vitest';
import { noProblems } from '../../../master/admin/accounts/import/problems.js';
import { respell } from '../../../master/admin/accounts/import/spellings.js';
import { readTable } from '../../../master/admin/accounts/import/table.js';

function read(file, options = {}) {
  const problems = noProblems();
  const rows = readTable(Buffer.from(file), options.encoding, problems);
  respell(rows, options, problems);
  const errors = problems.errors.map(
    ({ line, column, message }) => `${line} ${column}: ${message}`,
  );
  return { rows, cells: rows.map(({ cells }) => cells), errors, ask: problems.ask };
}

const PLAIN = 'name,total,note\n007,1.5 GB,"a, ""b"""\nZoë,,€\n';
const CELLS = [
  { name: '007', total: '1.5GB', note: 'a, "b"' },
  { name: 'Zoë', note: '€' },
];

test.each([
  ['commas', PLAIN],
  ['a byte-order mark and CRLF', `\ufeff${PLAIN.replaceAll('\n', '\r\n')}`],
  ['CR alone', PLAIN.replaceAll('\n', '\r')],
  ['UTF-16', Buffer.from(`\ufeff${PLAIN}`, 'utf16le')],
  ['semicolons', 'sep=;\nName;TOTAL;Note\n007;1,5 GB;a, "b"\nZoë;;€'],
  ['tabs', 'name\ttotal\tnote\n007\t1.5\u00a0GB\ta, "b"\nZoë\t\t€\n'],
  [
    'a title and empty rows',
    `Our "best customers, by name\n,,\n${PLAIN.replace('\nZ', '\n\n,,\nZ')} \n`,
  ],
  ['padding and empty columns', ', name , total,note,\n,="007", 1.5 GB , "a, ""b""" ,\n,Zoë,,€,'],
  ['a repeated header', PLAIN.replace('\nZ', '\nname,total,note\nZ')],
])('a file with %s is read', (_, file) => {
  expect(read(file)).toMatchObject({ errors: [] });
  expect(read(file).cells).toEqual(CELLS);
});

test('a code page is asked for, and never overrides Unicode', () => {
  const file = Buffer.from(PLAIN.replace('€', '\x80'), 'latin1');
  expect(read(file)).toMatchObject({ ask: 'encoding', errors: [expect.stringMatching(/^3 /)] });
  expect(read(file, { encoding: 'windows-1252' }).cells).toEqual(CELLS);
  expect(read(PLAIN, { encoding: 'windows-1252' }).cells).toEqual(CELLS);
});

test('a row knows its line, after a title, an empty row and a cell of two lines', () => {
  const { rows } = read('Title\r\nname,note\r\n\r\na,"1\r\n2"\r\nb,\r\n');
  expect(rows.map(({ line }) => line)).toEqual([4, 6]);
});

test.each([
  ['1,073,741,824', '1073741824'],
  ['1.073.741.824', '1073741824'],
  ['1 073 741 824 bytes', '1073741824b'],
  ['1,024.50 MB', '1024.50MB'],
  ['1.024,5 MB', '1024.5MB'],
  ['0,125 GB', '0.125GB'],
  ['2048.00', '2048'],
  ['unlimited', 'unlimited'],
])('the size %s is %s', (text, size) => {
  expect(read(`name;day\na;${text}`).cells[0].day).toBe(size);
});

test.each([
  ['2027/1/31', '2027-01-31'],
  ['31.01.2027', '2027-01-31'],
  ['1/31/2027 12:05 AM', '2027-01-31T00:05:00'],
  ['2027-01-31 21:30:15+01:00', '2027-01-31T21:30:15+01:00'],
  ['2/2/2027', '2027-02-02'],
  ['Jan 31, 2027', '2027-01-31'],
  ['31-Jan-27', '2027-01-31'],
  ['1801440000', '2027-02-01T00:00:00.000Z'],
  ['30 days', '30d'],
])('the date %s is %s', (text, date) => {
  expect(read(`name;expires_at\na;${text}`).cells[0].expires_at).toBe(date);
});

test.each([
  ['expires_at', '01/02/2027', 'dates', 'mdy', '2027-01-02', '13/02/2027', '2027-02-01'],
  ['total', '1,500 GB', 'decimal', 'point', '1500GB', '2,5 GB', '1.500GB'],
])(
  '%s %s is asked about, unless the file or an option settles it',
  (column, text, ask, answer, answered, other, inferred) => {
    const file = `name;${column}\na;${text}\n`;
    expect(read(file)).toMatchObject({ ask, errors: [expect.stringContaining(text)] });
    expect(read(file, { [ask]: answer }).cells[0][column]).toBe(answered);
    expect(read(`${file}b;${other}`).cells[0][column]).toBe(inferred);
  },
);

test.each([
  ['', /1 null: the file is empty/],
  ['ann,hush\n', /no header/],
  ['name,mnth\n', /did you mean month/],
  ['name,day,Day\n', /twice/],
  ['name,total\nann,1,5 GB\n', /2 null: .*needs quotes/],
  ['name,password\nann,x\nbob,"hush\ncy,x\n', /3 null: a quote/],
  ['name,total\nann,1g\n3 customers\n', /3 null: this row has one cell/],
  ['name,used\nann,1g\nTotal,1g\n', /3 null: this last row looks like a total/],
  ['name,total\nann,1.07374E+11\n', /rounded/],
  ['name,total\n4.91701E+12,1g\n', /format its column as text/],
  ['name,expires_at\nann,46418\n', /is a number/],
  ['name,expires_at\nann,27/01/31\n', /which number is the year/],
  ['name,expires_at\nann,13/01/2027\nbob,01/13/2027\n', /another order/],
  ['PK\x03\x04', /workbook/],
])('%j is refused', (file, error) => {
  const { errors } = read(file);
  expect(errors[0]).toMatch(error);
  expect(errors.join()).not.toContain('hush');
});
