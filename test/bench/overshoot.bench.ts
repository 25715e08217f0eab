import { setTimeout as pause } from 'node:timers/promises';
import { KIB, MIB } from '../../shared/bytes.js';
import { type Download, totalBytes } from '../support/download.js';
import { Fleet, type Master } from '../support/fleet.js';
import { freePort } from '../support/ports.js';
import { until } from '../support/wait.js';
import { Bench, type Benchmark } from './harness/bench.js';
import { BESIDE } from './overshoot/beside.js';
import { IN_PATH } from './overshoot/in-path.js';
import { LIVE_CUT, STEADY_LIVE_CUT } from './overshoot/live-cut.js';
import { OWN_PROXIES } from './overshoot/own-proxies.js';
import { type Get, QUOTA_BYTES, serve, serveFile, type SetUp } from './overshoot/set-up.js';
import { STEADY_V2RAY, V2RAY } from './overshoot/v2ray.js';
import { measureSteady } from './overshoot/steady.js';

/** `ONLY=nginx npm run bench -- overshoot` runs the set-ups with that word in their names. */
const isChosen = ({ name }: { name: string }) => name.includes(process.env.ONLY ?? '');
const SET_UPS = [
  // Weir carries the bytes.
  ...OWN_PROXIES,
  ...IN_PATH,
  // Another proxy carries them alone.
  ...BESIDE,
  ...V2RAY,
  ...LIVE_CUT,
].filter(isChosen);
const STEADY_SET_UPS = [...STEADY_LIVE_CUT, STEADY_V2RAY].filter(isChosen);

const PARALLEL = 16;
/** Without a pause, the figure of a front end that refuses late would only tell this machine's speed. */
const PAUSE_MS = 500;
const MAX_FOLLOW_UPS = 60;
const HEADS_BYTES = 16 * KIB;
const CLOSED: Download = { status: 0, bytes: 0, complete: false };

/** The body bytes that a client gets until it is refused. */
async function receivedBytes(get: Get) {
  await until('the front end', async () => (await get('/empty')).status === 200);
  const downloads = await Promise.all(Array.from({ length: PARALLEL }, () => get('/file')));
  do {
    if (downloads.length >= PARALLEL + MAX_FOLLOW_UPS) throw new Error('It never refused.');
    await pause(PAUSE_MS);
    downloads.push(await get('/file'));
  } while (downloads.at(-1)!.status === 200);
  return totalBytes(downloads);
}

async function checkLedger({ name, ledger }: SetUp, master: Master, received: number) {
  if (ledger === 'unchecked') return;
  const least = ledger === 'quota' ? QUOTA_BYTES : received;
  const most = ledger === 'quota' ? least : least + HEADS_BYTES;
  const counted = await master.usedOnce(least, null);
  if (counted < least || counted > most) {
    throw new Error(`${name}: the ledger has ${counted} bytes, and ${received} arrived`);
  }
}

/** One round, with a master and a front end of its own. */
async function overshootBytes(bench: Bench, setUp: SetUp, sitePort: number) {
  const part = new Bench(bench.quick);
  bench.defer(() => part.close());
  const fleet = new Fleet();
  part.defer(() => fleet.close());
  // Only downloads, so that what the client receives can be set against the quota.
  const master = await fleet.master({ rules: '* * CHECK 0 1h 10m - -', config: 'count download' });
  const [dir, port, site] = [part.scratch(), await freePort(), `127.0.0.1:${sitePort}`];
  const get = await setUp.start({ bench: part, fleet, master, dir, port, site, sitePort });
  const received = await receivedBytes((path) => get(path).catch(() => CLOSED));
  await checkLedger(setUp, master, received);
  await part.close();
  return received - QUOTA_BYTES;
}

export default {
  title: `bytes past a 10 MiB quota: ${PARALLEL} downloads of 8 MiB at once, then more until refused`,
  needs: [...new Set([...SET_UPS, ...STEADY_SET_UPS].flatMap(({ needs = [] }) => needs))],
  async run(bench) {
    const sitePort = await freePort();
    await serve(bench, sitePort, serveFile);
    for (const setUp of SET_UPS) {
      const { name, ledger } = setUp;
      const { over } = await bench.rounds(
        { over: () => overshootBytes(bench, setUp, sitePort) },
        3,
      );
      const mib = over.map((bytes) => bytes / MIB);
      if (ledger === 'quota') bench.figure(name, over, 'bytes', { atMost: 0 });
      else bench.figure(name, mib, 'MiB');
    }
    await measureSteady(bench, STEADY_SET_UPS);
  },
} satisfies Benchmark;
