import { deepStrictEqual } from 'node:assert';
import { closeSync, openSync, writeFileSync, writeSync } from 'node:fs';
import { join } from 'node:path';
import {
  ACK,
  clientHello,
  Connection,
  NOON_MS,
  pcap,
  PCAP_HEADER_BYTES,
} from '../support/packets.js';
import { run, WEIR } from '../support/process.js';
import type { Benchmark } from './harness/bench.js';

const USERS = 1000;
const AT_ONCE = 500;
const RULES = '* * CHECK 0 1h 10g 1g 1m\n* *.site.example CHECK 0 1h 10g 1g 2m\n';
const PRINT_USAGE = `process.on('exit', () => console.error(process.resourceUsage().maxRSS))`;
/** In a record of Ethernet, IPv4 and TCP, these are the places of the source's address and port. */
const [ADDRESS_AT, PORT_AT] = [16 + 14 + 12, 16 + 14 + 20];

/** The records of one connection, each with whether it is the client's. */
function conversation(request: Buffer | string) {
  const flow = new Connection('10.0.0.0').segment('up', ACK).send('up', request);
  for (let i = 0; i < 10; i++) flow.send('down', i % 2 ? 2800 : 300).segment('up', ACK);
  return flow.close().frames.map((frame) => ({
    record: pcap([frame]).subarray(PCAP_HEADER_BYTES),
    isUp: frame.bytes[12] === 10,
  }));
}

/** Short TLS and HTTP connections, of which `AT_ONCE` start each second and take turns. */
function writeCapture(file: string, packets: number) {
  const kinds = [
    clientHello('www.site.example'),
    'GET / HTTP/1.1\r\nHost: other.example\r\n\r\n',
  ].map(conversation);
  const fd = openSync(file, 'w');
  writeSync(fd, pcap([]));
  const batch = Buffer.alloc(AT_ONCE * 1600);
  let written = 0;
  for (let second = 0; written < packets; second++) {
    for (const { record, isUp } of kinds[second % 2]) {
      for (let i = 0; i < AT_ONCE; i++) {
        const [at, flow] = [i * record.length, second * AT_ONCE + i];
        record.copy(batch, at);
        batch.writeUInt32LE(NOON_MS / 1000 + second, at);
        batch.writeUInt16BE(flow % USERS, at + ADDRESS_AT + (isUp ? 2 : 6));
        batch.writeUInt16BE(32_768 + Math.floor(flow / USERS), at + PORT_AT + (isUp ? 0 : 2));
      }
      writeSync(fd, batch, 0, AT_ONCE * record.length);
      written += AT_ONCE;
    }
  }
  closeSync(fd);
  return written;
}

export default {
  title: '`weir replay` on a capture, against a dpkt script, from start to exit',
  needs: ['python3'],
  async run(bench) {
    const dir = bench.scratch();
    const [capture, rules] = [join(dir, 'lan.pcap'), join(dir, 'rules.txt')];
    writeFileSync(rules, RULES);
    let packets = writeCapture(capture, bench.size(1_000_000, 30_000));
    async function timed(program: string, args: string[]) {
      const startMs = performance.now();
      const { status, stdout, stderr } = await run(program, args);
      const rate = (1000 * packets) / (performance.now() - startMs);
      if (status !== 0) throw new Error(stderr);
      return {
        rate,
        output: JSON.parse(stdout),
        mib: Number(stderr.trim().split('\n').at(-1)) / 1024,
      };
    }
    const weir = () =>
      timed(process.execPath, [
        ...['--import', `data:text/javascript,${PRINT_USAGE}`, WEIR, 'replay', '--json'],
        ...['--rules', rules, '--clients', '10.0.0.0/8', capture],
      ]);
    // Debian's packages are for its own Python, which may not be the first in PATH.
    const dpkt = () =>
      timed('/usr/bin/python3', [join(import.meta.dirname, 'harness/dpkt-sum.py'), capture]);
    const results = await bench.rounds({ weir, dpkt }, 2);
    const sums = results.weir[0].output.users.map(({ uid, down, up }) => [uid, [down, up]]);
    deepStrictEqual(Object.fromEntries(sums), results.dpkt[0].output);
    const [ours, theirs] = [results.weir, results.dpkt].map((all) => all.map(({ rate }) => rate));
    bench.figure(`Weir, ${packets.toLocaleString('en')} packets`, ours, 'packets a second');
    bench.figure('dpkt', theirs, 'packets a second');
    bench.ratio('Weir against dpkt', ours, theirs, { atLeast: 5 });

    packets = writeCapture(capture, 10 * packets);
    const large = await weir();
    bench.figure('Weir, ten times the size', [large.rate], 'packets a second');
    bench.figure('peak memory', [results.weir[0].mib], 'MiB');
    bench.ratio('memory at ten times the size', [large.mib], [results.weir[0].mib], {
      atMost: 1.1,
    });
  },
} satisfies Benchmark;
