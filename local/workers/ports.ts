import { spawn, type SendHandle } from 'node:child_process';
import type { Socket as UdpSocket } from 'node:dgram';
import { rmSync } from 'node:fs';
import { createServer, Server } from 'node:net';
import type { AgentConfig, SocketAddress } from '../../shared/config/types.js';
import { Teardown } from '../../shared/daemon/teardown.js';
import { Failure } from '../../shared/failure.js';
import { keyOf, listen, listenerOf, stopAccepting } from '../../shared/net/listen.js';
import { listenUdp } from '../front-ends/udp/sockets.js';

const ECHO_HANDLES = "process.on('message', (key, handle) => process.send(key, handle))";

/** This is Node's own object for a socket, below a `Server`. It accepts and reads nothing. */
interface Handle {
  readonly fd: number;
  close(): void;
}

interface StreamPort {
  readonly directive: string;
  readonly where: SocketAddress;
}

/** Every worker accepts on these addresses. */
export function proxyAddresses(config: AgentConfig): SocketAddress[] {
  return proxyPorts(config).map(({ where }) => where);
}

/** The supervisor holds each port open, so that clients wait while a worker is replaced. */
export class HeldPorts {
  private constructor(
    private readonly config: AgentConfig,
    private readonly handles: Map<string, Handle>,
  ) {}

  /** Opens the ports of an agent that is starting. */
  static open(config: AgentConfig): Promise<HeldPorts> {
    return Teardown.guard(async (teardown) => {
      for (const { where, directive } of streamPorts(config)) {
        await listen(teardown.add(createServer((early) => early.destroy())), where, directive);
      }
      for (const proxy of config.udpProxies) teardown.add(await listenUdp(proxy.listen));
      const held = teardown.add(await HeldPorts.adopt(config));
      for (const { where } of streamPorts(config)) stopAccepting(where);
      for (const proxy of config.udpProxies) listenerOf(keyOf(proxy.listen, 'udp'))!.close();
      return held;
    });
  }

  /** Holds the ports that this process has open already. */
  static async adopt(config: AgentConfig): Promise<HeldPorts> {
    const keys = [
      ...streamPorts(config).map(({ where }) => keyOf(where)),
      ...config.udpProxies.map((proxy) => keyOf(proxy.listen, 'udp')),
    ];
    const originals = new Map(keys.map((key) => [key, handleOf(listenerOf(key)!)]));
    return new HeldPorts(config, await duplicate(originals));
  }

  /** Gives the descriptor of each port that the worker in this slot serves. */
  descriptorsFor(slot: number): Record<string, number> {
    const proxies = proxyAddresses(this.config).map((where) => keyOf(where));
    const served = [...this.handles].filter(([key]) => slot === 1 || proxies.includes(key));
    return Object.fromEntries(served.map(([key, { fd }]) => [key, fd]));
  }

  close(): void {
    for (const { where } of streamPorts(this.config)) {
      if ('path' in where) rmSync(where.path, { force: true });
    }
    for (const handle of this.handles.values()) handle.close();
  }
}

function proxyPorts({ reverseProxies, forwardProxies, tcpProxies }: AgentConfig): StreamPort[] {
  const lists = {
    reverse_proxy: reverseProxies,
    forward_proxy: forwardProxies,
    tcp_proxy: tcpProxies,
  };
  return Object.entries(lists).flatMap(([directive, proxies]) =>
    proxies.map((proxy) => ({ directive, where: proxy.listen })),
  );
}

function streamPorts(config: AgentConfig): StreamPort[] {
  const directive = 'path' in config.api ? 'local_server_path' : 'local_server_port';
  return [...proxyPorts(config), { directive, where: config.api }];
}

function handleOf(listener: Server | UdpSocket): SendHandle {
  if (listener instanceof Server) return Reflect.get(listener, '_handle') as SendHandle;
  // A UDP socket's `_handle` is deprecated, and Node keeps the handle in a private state.
  const fields = Object.getOwnPropertySymbols(listener).map(
    (symbol) => Reflect.get(listener, symbol) as { handle?: SendHandle } | undefined,
  );
  return fields.find((field) => field?.handle)!.handle;
}

/**
 * Node accepts on every socket that it listens on, and has no `dup`. A handle that comes back from
 * another process is a second descriptor for the same socket, which lies idle.
 */
function duplicate(originals: ReadonlyMap<string, SendHandle>): Promise<Map<string, Handle>> {
  return new Promise((resolve, reject) => {
    const copies = new Map<string, Handle>();
    const echo = spawn(process.execPath, ['--eval', ECHO_HANDLES], {
      stdio: ['ignore', 'ignore', 'inherit', 'ipc'],
    });
    let cause: string | undefined;
    echo.on('error', (error) => (cause ??= error.message));
    echo.on('message', (key: string, handle) => {
      copies.set(key, handle as unknown as Handle);
      if (copies.size === originals.size) echo.kill('SIGKILL');
    });
    echo.on('close', (status, signal) => {
      if (copies.size === originals.size) return resolve(copies);
      for (const copy of copies.values()) copy.close();
      const how = cause ?? signal ?? `status ${status}`;
      reject(new Failure(`cannot share the ports among workers: a new process ended (${how})`));
    });
    echo.on('spawn', () => originals.forEach((handle, key) => echo.send(key, handle)));
  });
}
