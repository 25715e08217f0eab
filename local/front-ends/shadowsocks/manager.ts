import { createSocket } from 'node:dgram';
import { isIPv6 } from 'node:net';
import * as v from 'valibot';
import { MIB } from '../../../shared/bytes.js';
import type { Endpoint } from '../../../shared/config/types.js';

const REPLY_TIMEOUT_MS = 2000;
/** A long answer is a burst of datagrams. The kernel may give a smaller buffer than this. */
const RECEIVE_BUFFER_BYTES = 8 * MIB;
/** An answer that lists all 65,535 ports is smaller than this. */
const MAX_REPLY_BYTES = 32 * MIB;

/** A key opens a port again. Its bytes are Latin-1, so that any password comes back whole. */
export interface PortKey {
  readonly password: string;
  /** shadowsocks-rust lists no method, so its ports come back with the manager's. */
  readonly method?: string;
  /** A port of shadowsocks-rust may have several users, each with a key. */
  readonly users?: readonly { readonly name: string; readonly password: string }[];
}

export interface PortList {
  /** Each total counts the bytes in both directions since the port was added. */
  readonly totals: ReadonlyMap<string, number>;
  readonly keys: ReadonlyMap<string, PortKey>;
}

/** The list of shadowsocks-libev only looks like JSON, because nothing in a password is escaped. */
const LISTED = /^\t\{"server_port":"(\d+)","password":"([^\n]*)","method":"([\w-]*)"\},?$/gm;

const RUST_LIST = v.pipe(
  v.string(),
  v.parseJson(),
  v.array(
    v.object({
      server_port: v.number(),
      password: v.string(),
      method: v.optional(v.string()),
      users: v.optional(v.array(v.object({ name: v.string(), password: v.string() }))),
    }),
  ),
);

/** ss-manager answered, and refused the command. */
export class CommandRefused extends Error {}

export class Manager {
  constructor(private readonly address: Endpoint) {}

  /** Nothing marks the last datagram of the totals, but the list after them has an end. */
  async snapshot(): Promise<PortList> {
    const replies = await this.exchange(['ping', 'list'], (reply) => /(\n\]|\]\n)$/.test(reply));
    const listAt = replies.findIndex((reply) => reply.startsWith('['));
    if (listAt < 1) throw new Error('a part of its answer was lost');
    const stats = replies.slice(0, listAt).join('');
    const list = replies.slice(listAt).join('');
    const totals = new Map<string, number>();
    for (const [, port, bytes] of stats.matchAll(/"(\d+)":(\d+)/g)) totals.set(port!, +bytes!);
    return { totals, keys: list.endsWith('\n') ? rustKeys(list) : libevKeys(list) };
  }

  /** The total of an added port starts from zero. */
  add(port: string, key: PortKey): Promise<void> {
    return this.command('add', { server_port: Number(port), ...key });
  }

  /** Removing a port ends its connections, and discards its total. */
  remove(port: string): Promise<void> {
    return this.command('remove', { server_port: Number(port) });
  }

  private async command(name: string, fields: { server_port: number }): Promise<void> {
    const [reply] = await this.exchange([`${name}: ${JSON.stringify(fields)}`], () => true);
    if (reply!.trim() === 'ok') return;
    throw new CommandRefused(
      `it would not ${name} port ${fields.server_port}: ${reply!.trim().slice(0, 40)}`,
    );
  }

  /** Each exchange has its own socket, so that a late reply is never taken for the next one's. */
  private exchange(messages: string[], isLast: (reply: string) => boolean): Promise<string[]> {
    const { host, port } = this.address;
    const type = isIPv6(host) ? 'udp6' : 'udp4';
    const socket = createSocket({ type, recvBufferSize: RECEIVE_BUFFER_BYTES });
    let timer: NodeJS.Timeout;
    return new Promise<string[]>((resolve, reject) => {
      const replies: string[] = [];
      let bytes = 0;
      timer = setTimeout(() => {
        // shadowsocks-rust sends no list at all when it is longer than one datagram.
        const partly = 'it gives its totals but no whole list, perhaps as it has too many ports';
        reject(new Error(replies.length > 0 ? partly : 'it does not answer'));
      }, REPLY_TIMEOUT_MS);
      socket.on('error', reject).on('message', (datagram) => {
        if ((bytes += datagram.length) > MAX_REPLY_BYTES) {
          return reject(new Error('its answer is too long'));
        }
        replies.push(datagram.toString('latin1'));
        if (isLast(replies.at(-1)!)) resolve(replies);
      });
      socket.once('connect', () => {
        for (const message of messages) socket.send(Buffer.from(message, 'latin1'));
      });
      socket.connect(port, host);
    }).finally(() => {
      clearTimeout(timer);
      socket.close();
    });
  }
}

function libevKeys(list: string): Map<string, PortKey> {
  const keys = new Map<string, PortKey>();
  for (const [, port, password, method] of list.matchAll(LISTED)) {
    keys.set(port!, { password: password!, method: method! });
  }
  return keys;
}

function rustKeys(list: string): Map<string, PortKey> {
  const parsed = v.safeParse(RUST_LIST, list);
  // The parser's own message could quote a password.
  if (!parsed.success) throw new Error('its list of ports is in an unknown form');
  return new Map(parsed.output.map(({ server_port: port, ...key }) => [String(port), key]));
}
