import { Client, connectivityState, credentials, type ServiceError, status } from '@grpc/grpc-js';
import { MIB } from '../../../shared/bytes.js';
import type { SocketAddress } from '../../../shared/config/types.js';
import { formatLocalEndpoint } from '../../../shared/net/address.js';
import {
  COUNTER,
  type Dialect,
  encodeUser,
  INBOUNDS_QUERY,
  ITEMS,
  NAMED,
  TEXT,
  UPTIME,
  USER,
  USER_QUERY,
} from './messages.js';
import type { Login } from './settings.js';

export const MAX_REPLY_BYTES = 64 * MIB;
const CALL_TIMEOUT_MS = 5000;
const STATS = 'app.stats.command.StatsService';
const HANDLER = 'app.proxyman.command.HandlerService';
const USER_COUNTER = /^user>>>(.+)>>>traffic>>>(up|down)link$/s;
/** Removing a user who is absent, or adding one who is present, gets one of these answers. */
const NEEDLESS = /User .* (not found|already exists)\.$/s;
const NOTHING = Buffer.alloc(0);

/** The program answered, and refused the call. */
class CallRefused extends Error {}
class NoSuchCall extends CallRefused {}

/** A change gives true when it is made, false when it is needless, or why the program refused. */
type Change = boolean | string;

export interface UserCounter {
  readonly email: string;
  readonly direction: 'down' | 'up';
  readonly bytes: number;
}

/**
 * An instance uses one connection, and fails for good once that has ended. All its answers
 * therefore come from one run of the program, whose counters start from zero with each run.
 */
export class XrayApi {
  private readonly client: Client;
  private dialect: Dialect = 'xray';
  private ended = false;

  private constructor(address: SocketAddress) {
    this.client = new Client(targetOf(address), credentials.createInsecure(), {
      'grpc.enable_http_proxy': 0,
      'grpc.enable_retries': 0,
      'grpc.enable_channelz': 0,
      'grpc.service_config_disable_resolution': 1,
      'grpc.use_local_subchannel_pool': 1,
      'grpc.max_receive_message_length': MAX_REPLY_BYTES,
    });
  }

  static async connect(address: SocketAddress): Promise<XrayApi> {
    const api = new XrayApi(address);
    try {
      // Xray also answers under V2Ray's service names, but not to its names of messages.
      await api.uptimeSeconds().catch((error: unknown) => {
        if (!(error instanceof NoSuchCall)) throw error;
        api.dialect = 'v2ray.core';
      });
      api.client.getChannel().watchConnectivityState(connectivityState.READY, Infinity, () => {
        api.ended = true;
      });
      return api;
    } catch (error) {
      api.close();
      throw error;
    }
  }

  close(): void {
    this.ended = true;
    this.client.close();
  }

  async uptimeSeconds(): Promise<number> {
    return UPTIME.decode(await this.call(STATS, 'GetSysStats', NOTHING)).seconds;
  }

  /** The counters are never reset, as a lost answer would lose bytes, and others may read them. */
  async counters(): Promise<UserCounter[]> {
    const reply = await this.call(STATS, 'QueryStats', TEXT.encode({ text: 'user>>>' }));
    return ITEMS.decode(reply).items.flatMap((item) => {
      const { name, bytes } = COUNTER.decode(item);
      const [, email, direction] = USER_COUNTER.exec(name) ?? [];
      return email ? [{ email, direction: direction as UserCounter['direction'], bytes }] : [];
    });
  }

  /** The tags include inbounds that were added through the API. Only Xray can tell them. */
  async inboundTags(): Promise<string[] | undefined> {
    const reply = await this.askXray('ListInbounds', INBOUNDS_QUERY.encode({ onlyTags: true }));
    return reply?.map((inbound) => TEXT.decode(inbound).text).filter(Boolean);
  }

  /** The result is what `addUser` takes, `absent`, or undefined if the program cannot tell. */
  async findUser(tag: string, email: string): Promise<Buffer | 'absent' | undefined> {
    const users = await this.askXray('GetInboundUsers', USER_QUERY.encode({ tag, email }));
    // For an unknown email, Xray answers with one empty user.
    return users && (users.find((user) => USER.decode(user).email) ?? 'absent');
  }

  encodeUser(login: Login): Buffer {
    return encodeUser(this.dialect, login);
  }

  /** A user who is already there stays as before. */
  async addUser(tag: string, email: string, user: Buffer): Promise<Change> {
    // Xray's shadowsocks inbound would take the same user twice, and later remove only one.
    if (Buffer.isBuffer(await this.findUser(tag, email))) return false;
    return this.alter(tag, 'AddUserOperation', ITEMS.encode({ items: [user] }));
  }

  /** The user's open connections go on. */
  removeUser(tag: string, email: string): Promise<Change> {
    return this.alter(tag, 'RemoveUserOperation', TEXT.encode({ text: email }));
  }

  private async alter(tag: string, type: string, body: Buffer): Promise<Change> {
    const operation = NAMED.encode({ name: `${this.dialect}.app.proxyman.command.${type}`, body });
    try {
      await this.call(HANDLER, 'AlterInbound', NAMED.encode({ name: tag, body: operation }));
      return true;
    } catch (error) {
      if (!(error instanceof CallRefused)) throw error;
      if (NEEDLESS.test(error.message)) return false;
      return error.message;
    }
  }

  private async askXray(method: string, request: Buffer): Promise<Buffer[] | undefined> {
    if (this.dialect !== 'xray') return undefined;
    try {
      return ITEMS.decode(await this.call(HANDLER, method, request)).items;
    } catch (error) {
      if (error instanceof CallRefused) return undefined;
      throw error;
    }
  }

  private call(service: string, method: string, request: Buffer): Promise<Buffer> {
    const path = `/${this.dialect}.${service}/${method}`;
    const options = { deadline: Date.now() + CALL_TIMEOUT_MS };
    const asIs = (bytes: Buffer): Buffer => bytes;
    return new Promise((resolve, reject) => {
      if (this.ended) return reject(new Error('its connection has ended'));
      this.client.makeUnaryRequest(path, asIs, asIs, request, options, (error, reply) => {
        if (this.ended) reject(new Error('its connection has ended'));
        else if (error) reject(explain(error, service));
        else resolve(reply!);
      });
    });
  }
}

function targetOf(address: SocketAddress): string {
  if ('port' in address) return `dns:${formatLocalEndpoint(address)}`;
  return `unix:${address.path}`;
}

function explain({ code, details }: ServiceError, service: string): Error {
  if (code === status.UNKNOWN) return new CallRefused(details);
  if (code === status.UNIMPLEMENTED) {
    return new NoSuchCall(`it runs without ${service.split('.').at(-1)}`);
  }
  if (code === status.DEADLINE_EXCEEDED) return new Error('it does not answer');
  // The details change with each try, and a warning should not.
  const cause = /\bE[A-Z]{4,}\b/.exec(details)?.[0] ?? status[code];
  return new Error(`it cannot be reached (${cause})`);
}
