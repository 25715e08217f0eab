import { KIB } from '../../../shared/bytes.js';
import type { Master } from '../../support/fleet.js';
import type { Bench } from './bench.js';
import { Moved } from './edge.js';
import { each, fromUsers } from './wrk.js';

interface Comparison {
  /** These words tell Weir's set-up in the figures, as in "nginx in the path". */
  setUp: string;
  ours: string;
  theirs: string;
  master: Master;
  redis: { countedBytes(): Promise<number> };
  requestsAtLeast: number;
  p99AtMost?: number;
}

/** The same small requests go to nginx with Weir and to nginx with Lua and Redis, in turns. */
export async function compareWithLua(bench: Bench, comparison: Comparison) {
  const { setUp, ours, theirs, master, redis, requestsAtLeast, p99AtMost } = comparison;
  const moved = { weir: new Moved(bench), lua: new Moved(bench) };
  const load = { connections: 64, seconds: bench.size(3, 1), script: fromUsers(1000) };
  const { weir, lua } = await bench.warmRounds({
    weir: () => moved.weir.wrk(`http://${ours}/small`, KIB, load),
    lua: () => moved.lua.wrk(`http://${theirs}/small`, KIB, load),
  });
  bench.figure(`nginx ${setUp}`, each(weir, 'perSecond'), 'requests/s');
  bench.figure('nginx with Lua and Redis', each(lua, 'perSecond'), 'requests/s');
  bench.ratio('requests', each(weir, 'perSecond'), each(lua, 'perSecond'), {
    atLeast: requestsAtLeast,
  });
  bench.figure(`p99 ${setUp}`, each(weir, 'p99Ms'), 'ms');
  bench.figure('p99 with Lua and Redis', each(lua, 'p99Ms'), 'ms');
  if (p99AtMost !== undefined)
    bench.ratio('p99', each(weir, 'p99Ms'), each(lua, 'p99Ms'), { atMost: p99AtMost });
  await moved.weir.checkLedger(master);
  moved.lua.check('Redis', await redis.countedBytes());
}
