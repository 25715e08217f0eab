import { join } from 'node:path';
import { KIB } from '../../shared/bytes.js';
import { download } from '../support/download.js';
import { weirConfig } from '../support/other-proxies.js';
import { until } from '../support/wait.js';
import type { Benchmark } from './harness/bench.js';
import { compareWithLua } from './harness/beside-lua.js';
import { freeAddress, LIMIT_BYTES, runNginx, siteFolder, startMaster } from './harness/edge.js';
import { LUA_REDIS_PROGRAMS, startLuaRedis } from './harness/lua-redis.js';

export default {
  title: 'stock nginx with the agent, beside nginx with Lua and Redis: 1 KiB, 1,000 users',
  needs: [...LUA_REDIS_PROGRAMS, 'wrk'],
  async run(bench) {
    const root = siteFolder(bench, { small: KIB, empty: 0 });
    const [ours, theirs] = [await freeAddress(), await freeAddress()];
    const { fleet, master } = await startMaster(bench);
    const dir = bench.scratch();
    const config = `local_server_path ${join(dir, 'agent.sock')}\naccess_log ${join(dir, 'weir.log')}`;
    const agent = await fleet.agent(master, { config, start: false });
    agent.spawn();
    const site = ['--listen', ours, '--root', root, '--uid', 'query:uid'];
    await runNginx(bench, await weirConfig('nginx', agent, ...site));
    await until('the agent', async () => (await download(`http://${ours}/empty`)).status === 200);
    const peer = { listen: theirs, content: `root ${root};`, limitBytes: LIMIT_BYTES };
    const redis = await startLuaRedis(bench, peer);

    await compareWithLua(bench, {
      setUp: 'with the agent',
      ours,
      theirs,
      master,
      redis,
      requestsAtLeast: 1.5,
      p99AtMost: 1,
    });
  },
} satisfies Benchmark;
