// Real V2Ray, as a server and as its users' client, on loopback only. Benchmarks use this file too,
// so it does not import vitest.
import { randomUUID } from 'node:crypto';
import { mkdirSync, readFileSync, renameSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import type { Fleet, Master } from './fleet.js';
import { launch, weirConfig } from './other-proxies.js';
import { freePort } from './ports.js';

const PROTOCOLS = ['vmess', 'vless', 'trojan'] as const;
export type Protocol = (typeof PROTOCOLS)[number];

function run(file: string) {
  // With readv, V2Ray 4.34 misses a reset, and as a client it would wait minutes on a cut stream.
  return launch('v2ray', ['-config', file], /V2Ray \S+ started/, { V2RAY_BUF_READV: 'disable' });
}

/** V2Ray with an inbound for each protocol, and an agent beside it. The caller owes `stop`. */
export class V2RayEdge {
  private server?: Awaited<ReturnType<typeof run>>;
  private client?: Awaited<ReturnType<typeof run>>;
  agent!: Awaited<ReturnType<Fleet['agent']>>;
  apiPort!: number;
  readonly file: string;
  readonly log: string;
  readonly ports = {} as Record<Protocol, number>;
  /** Every user is in every inbound, with one secret for all. */
  readonly secrets = new Map<string, string>();

  constructor(private readonly dir: string) {
    mkdirSync(dir, { recursive: true });
    this.file = join(dir, 'config.json');
    this.log = join(dir, 'access.log');
  }

  /** The config starts with no API, and gets what `weir config xray` adds. */
  async start(fleet: Fleet, master: Master, emails: string[], config = '') {
    for (const email of emails) this.secrets.set(email, randomUUID());
    for (const protocol of PROTOCOLS) this.ports[protocol] = await freePort();
    const inbounds = PROTOCOLS.map((protocol) => ({
      listen: '127.0.0.1',
      port: this.ports[protocol],
      protocol,
      settings: { decryption: 'none', clients: this.clients(protocol) },
    }));
    const outbounds = [{ protocol: 'freedom', settings: { domainStrategy: 'UseIPv4' } }];
    const hosts = { 'a.example': '127.0.0.1', 'b.example': '127.0.0.1' };
    const dns = { hosts, servers: [{ address: '127.0.0.1', port: await freePort() }] };
    writeFileSync(
      this.file,
      JSON.stringify({ log: { access: this.log }, dns, inbounds, outbounds }),
    );
    this.agent = await fleet.agent(master, {
      config: `xray ${this.file}\n${config}`,
      start: false,
    });
    this.apiPort = await freePort();
    const api = `127.0.0.1:${this.apiPort}`;
    writeFileSync(this.file, await weirConfig('xray', this.agent, '--whole', '--api', api));
    await Promise.all([this.agent.start(), this.startServer()]);
    await this.agent.says('connected to the API');
    return this;
  }

  async startServer() {
    this.server = await run(this.file);
  }

  async stopServer() {
    await this.server?.stop();
  }

  /** Replaces the file, as a panel does, with the users of `secrets`. */
  rewrite(edit: (json: Record<string, unknown>) => void = () => {}) {
    const json = JSON.parse(readFileSync(this.file, 'utf8'));
    PROTOCOLS.forEach((one, index) => (json.inbounds[index].settings.clients = this.clients(one)));
    edit(json);
    writeFileSync(`${this.file}.new`, JSON.stringify(json));
    renameSync(`${this.file}.new`, this.file);
  }

  /** Gives a local port for each route, which leads through the server to its destination. */
  async tunnels(
    routes: { email: string; port: number; host?: string; protocol?: Protocol; mux?: boolean }[],
  ) {
    const ports = await Promise.all(routes.map(() => freePort()));
    const inbounds = routes.map(({ host = 'a.example', port }, index) => ({
      tag: `${index}`,
      listen: '127.0.0.1',
      port: ports[index],
      protocol: 'dokodemo-door',
      settings: { address: host, port },
    }));
    const outbounds = routes.map(({ email, protocol = 'vless', mux = false }, index) => {
      const server = { address: '127.0.0.1', port: this.ports[protocol] };
      const secret = this.secrets.get(email);
      const settings =
        protocol === 'trojan'
          ? { servers: [{ ...server, password: secret }] }
          : { vnext: [{ ...server, users: [{ id: secret, encryption: 'none' }] }] };
      return { tag: `to-${index}`, protocol, settings, mux: { enabled: mux } };
    });
    const rules = inbounds.map(({ tag }) => ({
      type: 'field',
      inboundTag: [tag],
      outboundTag: `to-${tag}`,
    }));
    // Without these, V2Ray keeps a connection for some seconds after its other half has ended.
    const policy = { levels: { 0: { uplinkOnly: 0, downlinkOnly: 0 } } };
    const file = join(this.dir, 'client.json');
    const log = { access: 'none' };
    writeFileSync(file, JSON.stringify({ log, policy, inbounds, outbounds, routing: { rules } }));
    await this.client?.stop();
    this.client = await run(file);
    return ports;
  }

  async stop() {
    await Promise.all([this.server?.stop(), this.client?.stop()]);
  }

  private clients(protocol: Protocol) {
    const key = protocol === 'trojan' ? 'password' : 'id';
    return [...this.secrets].map(([email, secret]) => ({ email, [key]: secret }));
  }
}
