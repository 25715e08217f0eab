// The usual home-made quota: nginx with Lua, and three counters a user in Redis.
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { sum } from '../../../shared/collections.js';
import { Child } from '../../support/process.js';
import { until } from '../../support/wait.js';
import type { Bench } from './bench.js';
import { runNginx } from './edge.js';
import { output } from './wrk.js';

export const LUA_REDIS_PROGRAMS = ['nginx', 'redis-server', 'redis-cli'];

const MODULES = ['ndk_http_module', 'ngx_http_lua_module']
  .map((name) => `load_module /usr/lib/nginx/modules/${name}.so;`)
  .join('\n');

/** One round trip before a response, and one after it, on connections that are kept alive. */
function quotaModule(socket: string, limitBytes: number) {
  return `local redis = require "nginx.redis"
    local KEEP_SECONDS = { 32 * 86400, 2 * 86400, 1800 }
    local quota = {}

    local function connect()
      local client = redis:new()
      assert(client:connect("unix:${socket}"))
      return client
    end

    local function keys()
      local uid, today = ngx.var.arg_uid or "-1", ngx.today()
      return "m:" .. today:sub(1, 7) .. ":" .. uid, "d:" .. today .. ":" .. uid,
        "q:" .. math.floor(ngx.time() / 900) .. ":" .. uid
    end

    function quota.check()
      local client = connect()
      local used = assert(client:mget(keys()))
      client:set_keepalive(60000, 256)
      for i = 1, 3 do
        if (tonumber(used[i]) or 0) >= ${limitBytes} then return ngx.exit(429) end
      end
    end

    local function add(_, bytes, ...)
      local client, names = connect(), { ... }
      client:init_pipeline(3)
      for i = 1, 3 do client:incrby(names[i], bytes) end
      local totals = assert(client:commit_pipeline())
      for i = 1, 3 do
        if totals[i] == bytes then client:expire(names[i], KEEP_SECONDS[i]) end
      end
      client:set_keepalive(60000, 256)
    end

    -- The log phase may not use sockets, so a timer does.
    function quota.count()
      local bytes = tonumber(ngx.var.body_bytes_sent)
      if ngx.status == 200 and bytes > 0 then assert(ngx.timer.at(0, add, bytes, keys())) end
    end

    return quota`;
}

interface Site {
  listen: string;
  /** The directives that say what the site serves. */
  content: string;
  limitBytes: number;
  /** More lines for `http { }`. */
  http?: string;
}

/** The UID is `?uid=`. */
export async function startLuaRedis(
  bench: Bench,
  { listen, content, limitBytes, http: more = '' }: Site,
) {
  const dir = bench.scratch();
  const socket = join(dir, 'redis.sock');
  const redis = new Child('redis-server', [
    ...['--port', '0', '--unixsocket', socket, '--dir', dir],
    ...['--save', '', '--appendonly', 'yes', '--appendfsync', 'everysec'],
  ]);
  bench.defer(() => redis.kill());
  const ask = async (...command: string[]) =>
    (await output('redis-cli', ['-s', socket, ...command])).trim().split('\n');
  await until('Redis to start', () => ask('ping'));

  writeFileSync(join(dir, 'quota.lua'), quotaModule(socket, limitBytes));
  const http = `lua_package_path "${dir}/?.lua;;";
    lua_max_pending_timers 4096;
    lua_max_running_timers 512;
    init_by_lua_block { require "quota" }
    ${more}
    server {
      listen ${listen};
      location / {
        access_by_lua_block { require("quota").check() }
        log_by_lua_block { require("quota").count() }
        ${content}
      }
    }`;
  await runNginx(bench, http, MODULES);
  return {
    /** All users' months together. */
    countedBytes: async () => sum((await ask('mget', ...(await ask('keys', 'm:*')))).map(Number)),
  };
}
