// Real proxies with the config that `weir config TOOL --in-path` prints. Benchmarks use this file
// too, so it does not import vitest. Each caller owes `stop`.
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { startNginx } from './nginx.js';
import { startCaddy, startHaproxy, startSquid, weirConfig } from './other-proxies.js';
import { freePort } from './ports.js';

export type Tool = 'nginx' | 'caddy' | 'haproxy' | 'squid';

export interface InPath {
  dir: string;
  agent: { configFile: string };
  /** For `weir config`, after `--in-path`. */
  options?: string[];
  /** The port speaks HTTP/2 without TLS. nginx then speaks nothing else there. */
  http2?: boolean;
  /** Changes what was printed. */
  edit?: (printed: string) => string;
}

export async function startInPath(
  tool: Tool,
  { dir, agent, options = [], http2, edit = String }: InPath,
): Promise<{ port: number; stop(): Promise<void> }> {
  const print = async (...more: string[]) =>
    edit(await weirConfig(tool, agent, '--in-path', ...options, ...more));
  if (tool === 'squid') return startSquid(dir, `access_log none\n${await print()}`);
  const port = await freePort();
  if (tool === 'caddy') {
    const global = `{\n${http2 ? `servers 127.0.0.1:${port} {\nprotocols h1 h2 h2c\n}` : ''}\n}\n`;
    const { stop } = await startCaddy(dir, global + (await print('--site', `http://:${port}`)));
    return { port, stop };
  }
  const listen = `127.0.0.1:${port}`;
  const printed = await print('--listen', listen);
  if (tool === 'haproxy') {
    writeFileSync(join(dir, 'haproxy.cfg'), printed);
    return { port, stop: (await startHaproxy(join(dir, 'haproxy.cfg'), port)).stop };
  }
  const http = http2 ? printed.replace(`listen ${listen}`, '$& http2') : printed;
  return { port, stop: (await startNginx({ dir, http })).stop };
}
