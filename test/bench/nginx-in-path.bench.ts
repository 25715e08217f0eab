import { join } from 'node:path';
import { GIB, KIB, MIB } from '../../shared/bytes.js';
import { weirConfig } from '../support/other-proxies.js';
import type { Bench, Benchmark } from './harness/bench.js';
import { compareWithLua } from './harness/beside-lua.js';
import {
  curlDownload,
  freeAddress,
  LIMIT_BYTES,
  Moved,
  runNginx,
  siteFolder,
  startMaster,
  startSite,
} from './harness/edge.js';
import { LUA_REDIS_PROGRAMS, startLuaRedis } from './harness/lua-redis.js';

/** nginx with the printed config, and an agent on a Unix socket. */
async function startInPath(bench: Bench, upstream: string, ...options: string[]) {
  const { fleet, master } = await startMaster(bench);
  const socket = join(bench.scratch(), 'site.sock');
  const config = `reverse_proxy unix:${socket} ${upstream} trust=unix uid=query:uid`;
  const agent = await fleet.agent(master, { config });
  const listen = await freeAddress();
  await runNginx(
    bench,
    await weirConfig('nginx', agent, '--listen', listen, '--in-path', ...options),
  );
  return { master, listen };
}

async function smallPages(bench: Bench) {
  const site = await startSite(bench, { small: KIB });
  const { master, listen } = await startInPath(bench, site);
  const theirs = await freeAddress();
  const redis = await startLuaRedis(bench, {
    listen: theirs,
    limitBytes: LIMIT_BYTES,
    http: `upstream site { server ${site}; keepalive 128; keepalive_requests 1000000; }`,
    content: `proxy_pass http://site;
      proxy_http_version 1.1;
      proxy_set_header Connection "";
      proxy_set_header Host $host;
      proxy_set_header X-Forwarded-For $proxy_add_x_forwarded_for;
      proxy_set_header X-Forwarded-Proto $scheme;`,
  });

  await compareWithLua(bench, {
    setUp: 'in the path',
    ours: listen,
    theirs,
    master,
    redis,
    requestsAtLeast: 1.2,
  });
}

async function largeFile(bench: Bench) {
  const root = siteFolder(bench, { large: bench.size(GIB, 64 * MIB) });
  const files = `unix:${join(bench.scratch(), 'files.sock')}`;
  const { master, listen } = await startInPath(bench, files, '--root', root);
  const plain = await freeAddress();
  await runNginx(bench, `server { listen ${plain}; root ${root}; }`);

  const moved = new Moved(bench);
  const { weir, sendfile } = await bench.warmRounds({
    async weir() {
      const download = await curlDownload(`http://${listen}/large?uid=ann`);
      moved.bytes += download.bytes;
      return download.mibPerSecond;
    },
    sendfile: async () => (await curlDownload(`http://${plain}/large`)).mibPerSecond,
  });
  bench.figure('a large file in the path', weir, 'MiB/s');
  bench.figure('the same by sendfile, with no quota', sendfile, 'MiB/s');
  bench.ratio('bulk speed', weir, sendfile);
  await moved.checkLedger(master);
}

export default {
  title: 'nginx in the path: a proxied 1 KiB page beside Lua and Redis, and a file beside sendfile',
  needs: [...LUA_REDIS_PROGRAMS, 'wrk', 'curl'],
  async run(bench) {
    await smallPages(bench);
    await largeFile(bench);
  },
} satisfies Benchmark;
