import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { gzipSync } from 'node:zlib';
import { parse } from 'csv-parse/sync';
import { expect, test } from 'vitest';
import { LOG_LINES } from '../support/log-lines.js';
import { Connection, pcap } from '../support/packets.js';
import { weir } from '../support/process.js';
import { scratch } from '../support/scratch.js';

function line(time: string, user: string, down: number) {
  const path = `/x?u=${encodeURIComponent(user)}`;
  return `${LOG_LINES.combined({ atMs: Date.parse(time), uid: '::1', host: 'a', path, down })}\n`;
}

function folder(files: Record<string, string | Buffer>) {
  const cwd = scratch();
  for (const [name, content] of Object.entries(files)) writeFileSync(join(cwd, name), content);
  return {
    read: (name: string) => readFileSync(join(cwd, name), 'utf8'),
    replay: (args: string, input?: string) => weir(['replay', ...args.split(' ')], { cwd, input }),
  };
}

test("files in any order and standard input go through a config's rules, and through others", async () => {
  const { replay } = folder({
    'master.conf': 'timezone Asia/Tokyo count download',
    'rules.txt': '* * DENY\n* a.example CHECK 0 1h - 100b -',
    'new.txt': '* * CHECK 0 1h 150b - -',
    new: `${line('2031-05-14T15:00Z', 'ann', 130)}not a line\n`,
    old: gzipSync(line('2031-05-14T14:00Z', 'ann', 90)),
  });
  const { status, stdout, stderr } = await replay(
    '-c master.conf --against new.txt --dst a.example --uid query:u --json new - old',
    line('2031-05-14T14:30Z', 'bob', 5),
  );
  expect(status).toBe(0);
  expect(stderr).toContain('warning: skipped 1 line at new:2');
  expect(JSON.parse(stdout)).toMatchObject({
    users: [
      { uid: 'ann', down: 220, up: 0, refused: 30, against: { refused: 70 } },
      { uid: 'bob', down: 5, up: 0, refused: 0, against: { refused: 0 } },
    ],
    timezone: 'Asia/Tokyo',
    count: 'download',
    rules: [{ line: 2, users: 1, bytes: 30 }],
    units: [{ unit: 'a.example', down: 225 }],
    percentiles: { day: { p50: 5, max: 130 } },
    unreadable: [{ count: 1, first: 'new:2' }],
  });
});

test('a name stays text in every output', async () => {
  const uid = '=<script>"\x1b[2J\x9b\u202e\n';
  const shown = String.raw`=<script>"\u{1b}[2J\u{9b}\u{202e}\u{a}`;
  const { replay, read } = folder({
    rules: '* * CHECK 0 1h 10b - -\n* b.example DENY',
    log: line('2031-05-14T14:00Z', uid, 25),
  });
  const [table, csv, json] = await Promise.all(
    ['--html page.html', '--csv', '--json'].map((form) =>
      replay(`--rules rules --uid query:u ${form} log`),
    ),
  );
  const page = read('page.html');
  for (const text of [table.stdout, csv.stdout, json.stdout, page]) {
    expect(text).not.toMatch(/[^\P{Cc}\r\n]|\u202e/u);
  }
  expect(table.stdout).toContain(`${shown}  refused  15 B   1     month  2031-05-14 14:00`);
  expect(table.stderr).toContain('name it with --dst');
  expect(parse(csv.stdout, { columns: true })).toMatchObject([
    { uid: `'${shown}`, down: '25', refused: '15', first_line: '1' },
  ]);
  expect(JSON.parse(json.stdout).users[0].uid).toBe(uid);
  expect(page).toContain('=&#60;script&#62;&#34;');
  expect(page).toContain('<svg');
  expect(page).not.toMatch(/<script|src=|href=|url\(|NaN|undefined/);
});

test('mistakes are named, and cost no file', async () => {
  const log = line('2031-05-14T14:00Z', 'ann', 1);
  const { replay, read } = folder({ log, junk: 'a\nb\n' });
  const cases = {
    'log missing': 'cannot read missing',
    'log ./log': 'named twice',
    junk: 'skipped 2 lines, the first at junk:1',
    '--html log junk': 'will not write the page to log',
  };
  for (const [args, message] of Object.entries(cases)) {
    const stderr = expect.stringContaining(message);
    expect(await replay(args)).toEqual({ status: 1, stdout: '', stderr });
  }
  expect(read('log')).toBe(log);
  expect(JSON.parse((await replay('--json --html empty.html')).stdout).users).toEqual([]);
});

test('rules and options that cannot apply to a capture get warnings, beside a log in UTF-16', async () => {
  const { frames } = new Connection('10.0.0.1').send(
    'up',
    'GET / HTTP/1.1\r\nHost: a.example\r\n\r\n',
  );
  const { replay } = folder({
    paths: '* * ALLOW 0\n* a.example/big DENY',
    sites: '* * ALLOW 0\n* a.example DENY',
    cut: pcap(frames, { snap: 70 }),
    whole: pcap(frames),
    log: Buffer.from(line('2031-05-14T15:00Z', 'ann', 130), 'utf16le'),
  });
  const cut = await replay('--rules paths --uid basic --dst b.example --json cut');
  expect(JSON.parse(cut.stdout).warnings).toEqual(
    ['--uid found no user', 'cut short', 'no path', '--dst applies'].map((text) =>
      expect.stringContaining(text),
    ),
  );
  const whole = await replay('--rules sites --dst b.example --json whole log');
  expect(JSON.parse(whole.stdout)).toMatchObject({ down: 130, refused: 35, warnings: [] });
});
