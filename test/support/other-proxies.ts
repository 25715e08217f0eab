// Real Squid, Caddy, HAProxy and ss-manager, on loopback only. Benchmarks use this file too, so it does not
// import vitest. Each caller owes `stop`.
import { spawn, spawnSync } from 'node:child_process';
import { createSocket } from 'node:dgram';
import { once } from 'node:events';
import { chmodSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:net';
import { join } from 'node:path';
import { freePort } from './ports.js';
import { Child, weir, WEIR } from './process.js';
import { findProgram } from './programs.js';
import { until } from './wait.js';

/** What `weir config TOOL` prints for an agent. */
export async function weirConfig(
  tool: string,
  agent: { configFile: string },
  ...options: string[]
) {
  const printed = await weir(['config', tool, '--local', agent.configFile, ...options]);
  if (printed.status !== 0) throw new Error(printed.stderr);
  return printed.stdout;
}

/** Runs a program until it has said `ready`. */
export async function launch(name: string, args: string[], ready: RegExp, env = process.env) {
  const child = new Child(findProgram(name)!, args, { env });
  const kill = () => void child.process.kill();
  process.once('exit', kill);
  const stop = async () => {
    process.off('exit', kill);
    await child.kill('SIGTERM');
  };
  await until(`${name} to start`, () => !child.running || ready.test(child.output)).catch(stop);
  if (!child.running) throw new Error(`${name} did not start:\n${child.output}`);
  return { child, stop };
}

/**
 * Under root, Squid runs its helpers as another user, to whom this checkout or Node may be closed.
 * The helper then runs from here, and Squid gets a script that joins it to that.
 */
async function withReachableHelper(dir: string, config: string) {
  const stranger = { uid: 65_534, gid: 65_534 };
  const reachable = () => spawnSync(process.execPath, ['--check', WEIR], stranger).status === 0;
  if (process.getuid?.() !== 0 || reachable()) return config;
  const [command] = /\S+ \S+ squid-helper .*/.exec(config)!;
  const [program, ...args] = command.split(' ');
  const server = createServer({ pauseOnConnect: true }, (socket) => {
    spawn(program, args, { stdio: [socket, socket, 'ignore'] });
    socket.destroy();
  }).unref();
  const port = await freePort();
  await once(server.listen(port, '127.0.0.1'), 'listening');
  const script = `#!/bin/bash\nexec 3<>/dev/tcp/127.0.0.1/${port}\ncat <&3 &\ncat >&3\nkill $!\n`;
  writeFileSync(join(dir, 'helper'), script, { mode: 0o755 });
  return config.replace(command, join(dir, 'helper'));
}

/** Ask it only for addresses, `a.example` and `b.example`, and it never looks a name up. */
export async function startSquid(dir: string, config: string) {
  const port = await freePort();
  // Under root, Squid becomes another user.
  chmodSync(dir, 0o777);
  writeFileSync(join(dir, 'hosts'), '127.0.0.1 a.example b.example\n');
  writeFileSync(
    join(dir, 'squid.conf'),
    `http_port 127.0.0.1:${port}
    visible_hostname localhost
    hosts_file ${dir}/hosts
    dns_nameservers 127.0.0.1
    udp_incoming_address 127.0.0.1
    pinger_enable off
    pid_filename none
    cache_log ${dir}/cache.log
    coredump_dir ${dir}
    shutdown_lifetime 0 seconds
    max_filedescriptors 1024
    ${await withReachableHelper(dir, config)}
    http_access allow all\n`,
  );
  const args = ['-N', '-d1', '-n', `weir${port}`, '-f', join(dir, 'squid.conf')];
  const squid = await launch('squid', args, /Accepting HTTP/);
  // That line may come before the port listens, and a trial connection would show in the access log.
  await until('Squid to listen', () => isListening(port));
  return { port, ...squid };
}

function isListening(port: number) {
  const socket = `:${port.toString(16).toUpperCase().padStart(4, '0')} 00000000:0000 0A`;
  return readFileSync('/proc/net/tcp', 'utf8').includes(socket);
}

/** `port` is the last one that the config binds. */
export async function startHaproxy(file: string, port: number) {
  const haproxy = await launch('haproxy', ['-db', '-n', '500', '-f', file], /^/);
  await until('HAProxy to listen', () => !haproxy.child.running || isListening(port));
  if (!haproxy.child.running) throw new Error(`HAProxy did not start:\n${haproxy.child.output}`);
  return haproxy;
}

/** `caddyfile` starts with a global block, and gives each site a `http://` address. */
export function startCaddy(dir: string, caddyfile: string) {
  const file = join(dir, 'Caddyfile');
  const contained = 'admin off\nauto_https off\ndefault_bind 127.0.0.1\ngrace_period 1ms';
  writeFileSync(file, caddyfile.replace('{', `{\n${contained}`));
  const env = { HOME: dir, XDG_CONFIG_HOME: dir, XDG_DATA_HOME: dir };
  return launch('caddy', ['run', '--config', file], /serving initial configuration/, env);
}

/** ss-manager with `passwords` by port. Its resolver is a socket here that never answers. */
export async function startSsManager(dir: string, port: number, passwords: Record<number, string>) {
  const resolver = createSocket('udp4').unref();
  await once(resolver.bind(0, '127.0.0.1'), 'listening');
  const [file, workdir] = [join(dir, 'manager.json'), join(dir, 'ss')];
  mkdirSync(workdir, { recursive: true });
  const config = {
    server: '127.0.0.1',
    method: 'aes-128-gcm',
    nameserver: `127.0.0.1:${resolver.address().port}`,
    port_password: passwords,
    workdir,
  };
  writeFileSync(file, JSON.stringify(config));
  const args = ['-c', file, '--manager-address', `127.0.0.1:${port}`, '-D', workdir];
  const started = new RegExp(`(try to bind[^]*){${Object.keys(passwords).length}}`);
  // A C program's output to a pipe would wait in its buffer.
  const manager = await launch('stdbuf', ['-oL', findProgram('ss-manager')!, ...args], started);
  const ask = async (message: string) => {
    const socket = createSocket('udp4');
    try {
      await once(socket.bind(0, '127.0.0.1'), 'listening');
      socket.send(message, port, '127.0.0.1');
      return String((await once(socket, 'message', { signal: AbortSignal.timeout(1000) }))[0]);
    } finally {
      socket.close();
    }
  };
  await until('ss-manager to answer', () => ask('ping'));
  return {
    /** Bytes by open port. */
    totals: async () => JSON.parse((await ask('ping')).slice(6)) as Record<number, number>,
    remove: (port: number) => ask(`remove: {"server_port":${port}}`),
    stop: () => manager.stop().finally(() => resolver.close()),
  };
}

/** A local port that leads through a shadowsocks port to `sitePort`. */
export async function startSsTunnel(serverPort: number, password: string, sitePort: number) {
  const port = await freePort();
  const args = [
    ...['-oL', findProgram('ss-tunnel')!, '-m', 'aes-128-gcm', '-k', password],
    ...['-s', '127.0.0.1', '-p', `${serverPort}`, '-b', '127.0.0.1', '-l', `${port}`],
    ...['-L', `127.0.0.1:${sitePort}`],
  ];
  return { port, ...(await launch('stdbuf', args, /listening at/)) };
}
