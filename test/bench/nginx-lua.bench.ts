import { join } from 'node:path';
import { KIB } from '../../shared/bytes.js';
import { download } from '../support/download.js';
import { weirConfig } from '../support/other-proxies.js';
import { until } from '../support/wait.js';
import type { Benchmark } from './harness/bench.js';
import {
  freeAddress,
  LIMIT_BYTES,
  Moved,
  runNginx,
  siteFolder,
  startMaster,
} from './harness/edge.js';
import { LUA_REDIS_PROGRAMS, startLuaRedis } from './harness/lua-redis.js';
import { each, fromUsers } from './harness/wrk.js';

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

    const moved = { weir: new Moved(bench), lua: new Moved(bench) };
    const load = { connections: 64, seconds: bench.size(3, 1), script: fromUsers(1000) };
    const { weir, lua } = await bench.warmRounds({
      weir: () => moved.weir.wrk(`http://${ours}/small`, KIB, load),
      lua: () => moved.lua.wrk(`http://${theirs}/small`, KIB, load),
    });
    bench.figure('nginx with the agent', each(weir, 'perSecond'), 'requests/s');
    bench.figure('nginx with Lua and Redis', each(lua, 'perSecond'), 'requests/s');
    bench.ratio('requests', each(weir, 'perSecond'), each(lua, 'perSecond'), { atLeast: 1.5 });
    bench.figure('p99 with the agent', each(weir, 'p99Ms'), 'ms');
    bench.figure('p99 with Lua and Redis', each(lua, 'p99Ms'), 'ms');
    bench.ratio('p99', each(weir, 'p99Ms'), each(lua, 'p99Ms'), { atMost: 1 });
    await moved.weir.checkLedger(master);
    moved.lua.check('Redis', await redis.countedBytes());
  },
} satisfies Benchmark;
