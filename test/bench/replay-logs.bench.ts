import { closeSync, openSync, rmSync, writeFileSync, writeSync } from 'node:fs';
import { join } from 'node:path';
import { LOG_LINES, type LogFormat } from '../support/log-lines.js';
import { run, WEIR } from '../support/process.js';
import type { Bench, Benchmark } from './harness/bench.js';

const USERS = 10_000;
const START_MS = Date.parse('2031-05-01T00:00:00Z');
const MONTH_MS = 31 * 86_400_000;
const RULES = `*  *               CHECK 0 1h 40m 4m 1m
*  *.site.example  MIXED 0 1h 20m 2m -  1t - -
*  *.site.example  CHECK 0 1h 10m -  -  exhausted=2
*  closed.example  DENY
`;
const HOSTS = ['www.site.example', 'cdn.site.example', 'other.example', 'closed.example'];
const PRINT_USAGE = `process.on('exit', () => console.error(JSON.stringify(process.resourceUsage())))`;

/** A month of requests, each with a path of its own, and up to 5 s out of order. */
function writeLog(file: string, format: LogFormat, lines: number) {
  const fd = openSync(file, 'w');
  let bytes = 0;
  let text = '';
  for (let i = 0; i < lines; i++) {
    const mixed = Math.imul(i + 1, 0x9e3779b1) >>> 8;
    const user = mixed % USERS;
    const down = mixed % (1000 + 20 * user);
    bytes += down;
    text += `${LOG_LINES[format]({
      atMs: START_MS + Math.floor((i / lines) * MONTH_MS) + (mixed % 5000),
      uid: `10.0.${user >> 8}.${user & 255}`,
      host: HOSTS[i % HOSTS.length],
      path: `/files/${i}/picture.jpg`,
      down,
    })}\n`;
    if (text.length < 1e6 && i < lines - 1) continue;
    writeSync(fd, text);
    text = '';
  }
  closeSync(fd);
  return bytes;
}

async function measure(bench: Bench, format: LogFormat, lines: number, rounds: number) {
  const dir = bench.scratch();
  const [log, rules] = [join(dir, 'access.log'), join(dir, 'rules.txt')];
  writeFileSync(rules, RULES);
  const bytes = writeLog(log, format, lines);
  async function replay() {
    const startMs = performance.now();
    const { status, stdout, stderr } = await run(process.execPath, [
      ...['--import', `data:text/javascript,${PRINT_USAGE}`, WEIR, 'replay'],
      ...['--rules', rules, '--dst', HOSTS[0], '--json', log],
    ]);
    const seconds = (performance.now() - startMs) / 1000;
    if (status !== 0) throw new Error(stderr);
    const report = JSON.parse(stdout);
    if (report.down !== bytes) throw new Error(`${report.down} bytes were read of ${bytes}`);
    const { maxRSS, userCPUTime, systemCPUTime } = JSON.parse(stderr.trim().split('\n').at(-1)!);
    return { rate: lines / seconds, cpuUs: (userCPUTime + systemCPUTime) / lines, maxRSS };
  }
  const results = (await bench.rounds({ replay }, rounds)).replay;
  rmSync(log);
  const label = `${format}, ${lines.toLocaleString('en')} lines`;
  const mib = results.map(({ maxRSS }) => maxRSS / 1024);
  const [rates, cpuUs] = [results.map(({ rate }) => rate), results.map(({ cpuUs }) => cpuUs)];
  bench.figure(label, rates, 'lines a second', { atLeast: 300_000 });
  bench.figure('  processor time', cpuUs, 'µs a line');
  bench.figure('  peak memory', mib, 'MiB');
  return mib;
}

export default {
  title: '`weir replay` on a month of log lines from 10,000 users, from start to exit',
  async run(bench) {
    const lines = bench.size(1_000_000, 30_000);
    const small = await measure(bench, 'combined', lines, 1);
    const large = await measure(bench, 'combined', 10 * lines, 1);
    bench.ratio('memory at ten times the size', large, small, { atMost: 1.1 });
    for (const format of ['squid', 'caddy', 'weir-nginx', 'weir-squid', 'weir-caddy'] as const) {
      await measure(bench, format, lines, 1);
    }
  },
} satisfies Benchmark;
