// Proxies that pass every byte through one of the agent's own.
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { connectHttp2, downloadStream } from '../../support/http2.js';
import { startInPath, type Tool } from '../../support/in-path.js';
import { freePort } from '../../support/ports.js';
import { direct, FILE, type SetUp, throughProxy } from './set-up.js';

interface Way {
  name: string;
  tool: Tool;
  directive?: (listen: string, site: string) => string;
  files?: boolean;
  /** All downloads are then streams of one connection. */
  http2?: boolean;
}

const WAYS: Way[] = [
  { name: 'nginx in the path', tool: 'nginx' },
  { name: 'nginx in the path, files', tool: 'nginx', files: true },
  { name: 'nginx in the path, HTTP/2', tool: 'nginx', http2: true },
  { name: 'Caddy in the path', tool: 'caddy' },
  { name: 'Caddy in the path, HTTP/2', tool: 'caddy', http2: true },
  { name: 'HAProxy in the path', tool: 'haproxy' },
  { name: 'HAProxy in the path, HTTP/2', tool: 'haproxy', http2: true },
  {
    name: 'HAProxy in the path, TCP',
    tool: 'haproxy',
    directive: (listen, site) => `tcp_proxy ${listen} ${site} proxy_protocol=on`,
  },
  {
    name: 'Squid in the path',
    tool: 'squid',
    directive: (listen) => `forward_proxy ${listen} allow=127.0.0.1`,
  },
];

const reverseProxy = (listen: string, site: string) => `reverse_proxy ${listen} ${site}`;

export const IN_PATH = WAYS.map(
  ({ name, tool, directive = reverseProxy, files, http2 }): SetUp => ({
    name,
    needs: [tool],
    ledger: 'quota',
    async start({ bench, fleet, master, dir, port: inner, site }) {
      const upstream = files ? `127.0.0.1:${await freePort()}` : site;
      const config = `${directive(`127.0.0.1:${inner}`, upstream)} trust=127.0.0.1`;
      const agent = await fleet.agent(master, { config });
      if (files) {
        writeFileSync(join(dir, 'file'), FILE);
        writeFileSync(join(dir, 'empty'), '');
      }
      const options = files ? ['--root', dir] : [];
      const { port, stop } = await startInPath(tool, { dir, agent, options, http2 });
      bench.defer(stop);
      if (!http2) return tool === 'squid' ? throughProxy(port, site) : direct(port);
      const session = connectHttp2(`http://127.0.0.1:${port}`);
      bench.defer(() => session.destroy());
      return (path) => downloadStream(session, path);
    },
  }),
);
