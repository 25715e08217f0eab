// These are the fields of the programs' gRPC messages that Weir uses, each with its number.
import protobuf from 'protobufjs/light.js';
import type { Login } from './settings.js';

/** Xray and V2Ray have the same messages under different package names. */
export type Dialect = 'xray' | 'v2ray.core';

export interface Codec<Message> {
  encode(message: Message): Buffer;
  decode(bytes: Uint8Array): Message;
}

type Field = [id: number, type: string, rule?: 'repeated'];

function codec<Message extends object>(fields: Record<keyof Message, Field>): Codec<Message> {
  const type = new protobuf.Type('Message');
  for (const [name, field] of Object.entries<Field>(fields)) {
    type.add(new protobuf.Field(name, ...field));
  }
  new protobuf.Root().add(type);
  return {
    encode: (message) => Buffer.from(type.encode(message).finish()),
    decode: (bytes) =>
      type.toObject(type.decode(bytes), { longs: Number, defaults: true }) as Message,
  };
}

/** A message inside another is bytes on the wire, so several requests and replies share a form. */
export const TEXT = codec<{ text: string }>({ text: [1, 'string'] });
export const ITEMS = codec<{ items: Buffer[] }>({ items: [1, 'bytes', 'repeated'] });
export const NAMED = codec<{ name: string; body: Buffer }>({
  name: [1, 'string'],
  body: [2, 'bytes'],
});
export const COUNTER = codec<{ name: string; bytes: number }>({
  name: [1, 'string'],
  bytes: [2, 'int64'],
});
export const UPTIME = codec<{ seconds: number }>({ seconds: [10, 'uint32'] });
export const INBOUNDS_QUERY = codec<{ onlyTags: boolean }>({ onlyTags: [1, 'bool'] });
export const USER_QUERY = codec<{ tag: string; email: string }>({
  tag: [1, 'string'],
  email: [2, 'string'],
});
export const USER = codec<{ level: number; email: string; account: Buffer }>({
  level: [1, 'uint32'],
  email: [2, 'string'],
  account: [3, 'bytes'],
});

const SECRET_AND_NUMBER = codec<{ secret: string; number: number }>({
  secret: [1, 'string'],
  number: [2, 'uint32'],
});
const SECRET_AND_FLOW = codec<{ secret: string; flow: string }>({
  secret: [1, 'string'],
  flow: [2, 'string'],
});

/** Xray numbers its shadowsocks ciphers so. V2Ray cannot add a shadowsocks user. */
const CIPHERS: [RegExp, number][] = [
  [/aes.128.gcm/, 5],
  [/aes.256.gcm/, 6],
  [/xchacha20/, 8],
  [/chacha20/, 7],
  [/^(none|plain)$/, 9],
];

export function encodeUser(dialect: Dialect, login: Login): Buffer {
  const [proxy, body] = accountOf(dialect, login);
  const account = NAMED.encode({ name: `${dialect}.proxy.${proxy}.Account`, body });
  return USER.encode({ level: login.level, email: login.email, account });
}

function accountOf(dialect: Dialect, login: Login): [proxy: string, body: Buffer] {
  const { protocol, secret, flow, method, alterId } = login;
  const secretAlone = TEXT.encode({ text: secret });
  switch (protocol) {
    case 'vmess':
      if (dialect === 'xray') return [protocol, secretAlone];
      return [protocol, SECRET_AND_NUMBER.encode({ secret, number: alterId })];
    case 'vless':
      return [protocol, SECRET_AND_FLOW.encode({ secret, flow })];
    case 'trojan':
      return [protocol, secretAlone];
    case 'hysteria':
      return ['hysteria.account', secretAlone];
    case 'shadowsocks': {
      if (method.startsWith('2022-')) return ['shadowsocks_2022', secretAlone];
      const [, number = 0] = CIPHERS.find(([name]) => name.test(method)) ?? [];
      return [protocol, SECRET_AND_NUMBER.encode({ secret, number })];
    }
  }
}
