import { isAbsolute } from 'node:path';
import type { SocketAddress, XrayConfig } from '../../../shared/config/types.js';
import { readTextFile } from '../../../shared/text/read.js';
import { type InboundJson, parseDocument, type XrayDocument } from './json.js';

/** An inbound of these protocols has users with an `email`. */
const PROTOCOLS = ['vmess', 'vless', 'trojan', 'shadowsocks', 'hysteria'] as const;

/** A login holds all that is needed to add a user to one inbound. */
export interface Login {
  readonly protocol: (typeof PROTOCOLS)[number];
  readonly email: string;
  readonly level: number;
  readonly secret: string;
  readonly flow: string;
  readonly method: string;
  readonly alterId: number;
}

export interface PortRange {
  readonly first: number;
  readonly last: number;
}

export interface XraySettings {
  readonly document: XrayDocument;
  readonly api: SocketAddress | undefined;
  readonly accessLog: string | undefined;
  /** Each email leads to the user's logins, by the tag of their inbound. */
  readonly users: ReadonlyMap<string, ReadonlyMap<string, Login>>;
}

export function readSettings(config: XrayConfig, source = readTextFile(config.file)): XraySettings {
  const document = parseDocument(source, config.file);
  const users = new Map<string, Map<string, Login>>();
  for (const inbound of document.inbounds) {
    for (const login of loginsOf(inbound) ?? []) {
      if (!login.email) continue;
      const logins = users.get(login.email) ?? new Map<string, Login>();
      users.set(login.email, inbound.tag ? logins.set(inbound.tag, login) : logins);
    }
  }
  const { access } = document.log;
  return {
    document,
    api: config.api ?? apiAddressOf(document),
    accessLog:
      config.log ?? (isAbsolute(access) && !/^\/dev\/(std|null)/.test(access) ? access : undefined),
    users,
  };
}

/** The result is undefined for a protocol whose users the API cannot change. */
export function loginsOf({ protocol: spelt, settings }: InboundJson): Login[] | undefined {
  const protocol = PROTOCOLS.find((one) => one === spelt.toLowerCase());
  if (!protocol) return undefined;
  const listed = settings.clients ?? settings.users ?? (settings.password ? [settings] : []);
  return listed.map((user) => ({
    protocol,
    email: user.email,
    level: user.level,
    secret: protocol === 'vmess' || protocol === 'vless' ? user.id : user.password || user.auth,
    flow: user.flow || settings.flow,
    method: (user.method || settings.method).toLowerCase(),
    alterId: user.alterid,
  }));
}

/** A port that comes from the environment (`env:NAME`) is unknown here, and is left out. */
export function portRangesOf(words: readonly string[]): PortRange[] {
  return words.flatMap((word) => {
    const [, first, last = first] = /^\s*(\d+)(?:-(\d+))?\s*$/.exec(word) ?? [];
    return first ? [{ first: Number(first), last: Number(last) }] : [];
  });
}

/** The API's inbound is the one that a routing rule leads to the API's tag. */
export function apiInboundOf({ api, routing, inbounds }: XrayDocument): InboundJson | undefined {
  const rules = routing.rules.filter((rule) => api.tag && rule.outboundtag === api.tag);
  return inbounds.find(({ tag }) => rules.some((rule) => rule.inboundtag.includes(tag)));
}

export function apiAddressOf(document: XrayDocument): SocketAddress | undefined {
  const inbound = apiInboundOf(document);
  const listen = document.api.listen || (inbound?.listen ?? '');
  // An inbound's socket may have its mode after a comma.
  if (listen.startsWith('/')) return { path: listen.replace(/,\d+$/, '') };
  const [, host = listen, port] = (document.api.listen && /^(\S*):(\d+)$/.exec(listen)) || [];
  const [range] = portRangesOf(document.api.listen ? [port ?? ''] : (inbound?.port ?? []));
  return range && { host: hostOf(host), port: range.first };
}

export function hostOf(listen: string): string {
  return listen.replace(/^\[(.*)\]$/, '$1') || '0.0.0.0';
}
