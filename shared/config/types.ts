import type { Endpoint } from '../net/address.js';
import type { Count, Zone } from '../zone.js';

// Paths are absolute. Durations are milliseconds. Infinity is no limit.

export type { Endpoint };

export interface TlsFiles {
  readonly cert?: string;
  readonly key?: string;
  readonly ca?: string;
}

export interface DaemonConfig {
  readonly file: string;
  readonly daemonize: boolean;
  readonly logError?: string;
  readonly logCommon?: string;
  readonly logLevel: 'debug' | 'info' | 'warn' | 'error' | 'silent';
  readonly pidFile?: string;
  readonly secretFile?: string;
  readonly tls: TlsFiles;
  readonly zones: readonly Zone[];
}

export interface Server extends Endpoint {
  readonly index: number;
}

export type Election = { kind: 'index' } | { kind: 'etcd'; urls: readonly string[] };

export interface MasterConfig extends DaemonConfig {
  readonly listen: Endpoint;
  readonly admin: Endpoint;
  readonly adminTokenFile: string;
  readonly rulesFile: string;
  readonly watchRules: boolean;
  /** The prefix is a folder with its final slash, then the text that starts each file name. */
  readonly dbPrefix: string;
  readonly timezone: string;
  readonly count: Count;
  readonly updateIntervalMs: number;
  readonly selfIndex: number;
  readonly replicaRetryMs: number;
  /** The list is in index order and includes this server. It is empty without a replica list. */
  readonly servers: readonly Server[];
  /** A server keeps this much of the journal for peers that are away. */
  readonly replicaBacklogBytes: number;
  readonly election: Election;
  readonly historyDays: number;
  readonly webhook?: { readonly url: string; readonly secretFile?: string };
}

export type UidSource =
  | { readonly from: 'ip' | 'basic' }
  | { readonly from: 'query' | 'header' | 'cookie'; readonly name: string };

export interface ReverseProxyConfig {
  readonly listen: Endpoint;
  /** An http: or https: origin. */
  readonly upstream: string;
  readonly uid: UidSource;
  readonly dst: 'host' | 'host+path';
  readonly usersFile?: string;
  readonly hostsFile?: string;
  readonly tls?: { readonly cert: string; readonly key: string };
}

export interface ForwardProxyConfig {
  readonly listen: Endpoint;
  readonly usersFile?: string;
  /** An http:, socks5: or socks5h: URL. */
  readonly via?: string;
  /** Each item is a CIDR range. */
  readonly allow: readonly string[];
}

export interface TcpProxyConfig {
  readonly listen: Endpoint;
  readonly upstream: Endpoint;
  /** All clients count under this name. Without one, each counts under its address. */
  readonly uid?: string;
  readonly dst: string;
}

export interface AccessLogConfig {
  readonly file: string;
}

export interface GostConfig {
  readonly usersFile?: string;
  readonly secretFile?: string;
}

export interface ShadowsocksConfig {
  readonly manager: Endpoint;
  readonly dst: string;
}

export interface AgentConfig extends DaemonConfig {
  readonly name: string;
  /** The servers are in index order. */
  readonly servers: readonly Endpoint[];
  /** `main_server_tls 1` turns this on, and so does any `tls_*` directive. */
  readonly serverTls: boolean;
  /** The proxy is an http:, socks5: or socks5h: URL. */
  readonly serverVia?: string;
  readonly api: Endpoint | { readonly path: string };
  readonly stateDir: string;
  readonly masterTimeoutMs: number;
  readonly outageAllowanceBytes: number;
  readonly refuseStatus?: number;
  readonly accessLogs: readonly AccessLogConfig[];
  readonly reverseProxies: readonly ReverseProxyConfig[];
  readonly forwardProxies: readonly ForwardProxyConfig[];
  readonly tcpProxies: readonly TcpProxyConfig[];
  readonly gost: GostConfig;
  readonly shadowsocks: readonly ShadowsocksConfig[];
}
