// Debian has neither Xray nor V2Ray 5. This stands in for their APIs, as their sources describe
// them. It reads and writes fields by number, and shares nothing with the agent's own codecs.
import { Server, ServerCredentials, status, type handleUnaryCall } from '@grpc/grpc-js';
import protobuf from 'protobufjs/minimal.js';
import { onTestFinished } from 'vitest';

type Fields = Record<number, Buffer | string | number>;

export function encode(...parts: Fields[]) {
  const writer = protobuf.Writer.create();
  for (const [id, value] of parts.flatMap((part) => Object.entries(part))) {
    if (typeof value === 'number') writer.uint32(+id << 3).int64(value);
    else writer.uint32((+id << 3) | 2).bytes(Buffer.from(value));
  }
  return Buffer.from(writer.finish());
}

/** Empty fields are left out, as they mean the same as absent ones. */
function decode(bytes: unknown) {
  const fields: Fields = {};
  for (const reader = protobuf.Reader.create(bytes as Buffer); reader.pos < reader.len;) {
    const key = reader.uint32();
    const value = key & 7 ? Buffer.from(reader.bytes()) : reader.uint32();
    if (typeof value === 'number' ? value : value.length) fields[key >> 3] = value;
  }
  return fields;
}

export interface MockUser {
  level?: number;
  type: string;
  account: Fields;
}

/** An older Xray cannot list its inbounds or users. */
export type Program = 'Xray' | 'older Xray' | 'V2Ray 5';

export class MockApi {
  readonly counters = new Map<string, number>();
  /** Lists, because Xray's shadowsocks inbound takes the same email twice. */
  readonly inbounds = new Map<string, [string, MockUser][]>();
  startedMs = performance.now();
  polls = 0;
  port = 0;
  /** This runs after each change of a user, and may throw to lose the answer. */
  afterChange = () => {};
  private server!: Server;

  constructor(private readonly program: Program) {
    onTestFinished(() => this.stop());
  }

  move(email: string, down: number, up = 0) {
    for (const [link, bytes] of Object.entries({ downlink: down, uplink: up })) {
      const name = `user>>>${email}>>>traffic>>>${link}`;
      this.counters.set(name, (this.counters.get(name) ?? 0) + bytes);
    }
  }

  usersOf(tag: string) {
    return Object.fromEntries(this.inbounds.get(tag)!);
  }

  async start() {
    this.server = new Server();
    const isXray = this.program !== 'V2Ray 5';
    // Xray serves V2Ray's service names too.
    for (const name of isXray ? ['xray', 'v2ray.core'] : ['v2ray.core']) {
      const stats = `/${name}.app.stats.command.StatsService`;
      const handler = `/${name}.app.proxyman.command.HandlerService`;
      this.serve(`${stats}/GetSysStats`, () =>
        encode({ 1: 9, 10: Math.floor((performance.now() - this.startedMs) / 1000) }),
      );
      this.serve(`${stats}/QueryStats`, (request) => this.query(request));
      this.serve(`${handler}/AlterInbound`, (request) => this.alter(request, isXray));
      if (this.program !== 'Xray') continue;
      this.serve(`${handler}/GetInboundUsers`, (request) => this.find(request));
      this.serve(`${handler}/ListInbounds`, () =>
        encode(...[...this.inbounds.keys()].map((tag) => ({ 1: encode({ 1: tag }) }))),
      );
    }
    this.port = await new Promise((resolve, reject) =>
      this.server.bindAsync(
        `127.0.0.1:${this.port}`,
        ServerCredentials.createInsecure(),
        (error, port) => (error ? reject(error) : resolve(port)),
      ),
    );
    return this;
  }

  stop() {
    this.server.forceShutdown();
  }

  private serve(path: string, answer: (request: Fields) => Buffer) {
    const handle: handleUnaryCall<Fields, Buffer> = ({ request }, done) => {
      try {
        done(null, answer(request));
      } catch (error) {
        const { code = status.UNKNOWN, message } = error as Error & { code?: status };
        done({ code, details: message });
      }
    };
    this.server.register(path, handle, (bytes) => bytes, decode, 'unary');
  }

  private query({ 1: pattern, 2: reset }: Fields) {
    if (reset) throw new Error('the agent must not reset counters');
    this.polls++;
    const matching = [...this.counters].filter(([name]) => name.includes(`${pattern}`));
    return encode(...matching.map(([name, value]) => ({ 1: encode({ 1: name, 2: value }) })));
  }

  private inbound(tag: unknown) {
    const users = this.inbounds.get(`${tag}`);
    if (!users) throw new Error(`failed to get handler: ${tag} > handler not found: ${tag}`);
    return users;
  }

  private find({ 1: tag, 2: email }: Fields) {
    const [, user] = this.inbound(tag).find(([one]) => one === `${email}`) ?? [];
    if (!user) return encode({ 1: '' });
    const account = encode({ 1: user.type, 2: encode(user.account) });
    return encode({ 1: encode({ 1: user.level ?? 0, 2: email, 3: account }) });
  }

  private alter({ 1: tag, 2: operation }: Fields, isXray: boolean) {
    const users = this.inbound(tag);
    const { 1: type, 2: body } = decode(operation);
    const prefix = `${isXray ? 'xray' : 'v2ray.core'}.app.proxyman.command.`;
    if (`${type}` === `${prefix}RemoveUserOperation`) {
      const email = `${decode(body)[1]}`;
      const index = users.findIndex(([one]) => one === email);
      if (index < 0) throw new Error(`proxy/vless: User ${email} not found.`);
      users.splice(index, 1);
    } else if (`${type}` === `${prefix}AddUserOperation`) {
      const { 1: level, 2: email, 3: typed } = decode(decode(body)[1]);
      const { 1: name, 2: account } = decode(typed);
      if (!`${name}`.endsWith('shadowsocks.Account') && users.some(([one]) => one === `${email}`)) {
        throw new Error(`proxy/vless: User ${email} already exists.`);
      }
      const fields = Object.entries(decode(account)).map(([id, value]) => [
        id,
        typeof value === 'number' ? value : `${value}`,
      ]);
      const user = { type: `${name}`, account: Object.fromEntries(fields) };
      users.push([`${email}`, level ? { ...user, level: level as number } : user]);
    } else throw new Error(`unknown operation > Serial: Unknown type: ${type}`);
    this.afterChange();
    return Buffer.alloc(0);
  }
}
