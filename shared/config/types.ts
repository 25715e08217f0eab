import type { Endpoint, SocketAddress } from '../net/address.js';
import type { TransportConfig } from '../net/transport.js';
import type { WildcardScope } from '../wildcard-scope.js';
import type { Count, Zone } from '../zone.js';

// Paths are absolute. Durations are milliseconds. Infinity is no limit.

export type { Endpoint, SocketAddress, TransportConfig };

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
  /** With `required`, a peer that cannot encrypt the link is refused. */
  readonly linkEncryption?: 'preferred' | 'required';
  readonly tls: TlsFiles;
  readonly zones: readonly Zone[];
}

export interface Server extends Endpoint {
  readonly index: number;
}

export type Election = { kind: 'index' } | { kind: 'etcd'; urls: readonly string[] };

/** This is one database in PostgreSQL. */
export interface PostgresConfig {
  /** Each URL names one of the database's hosts. */
  readonly urls: readonly string[];
  /** Messages call the database this. It holds no password. */
  readonly label: string;
  readonly passwordFile?: string | undefined;
  readonly passwordEnv?: string | undefined;
}

export interface MasterConfig extends DaemonConfig {
  readonly listen: Endpoint;
  readonly transport?: TransportConfig & { readonly listen: Endpoint };
  readonly admin: Endpoint;
  readonly adminTokenFile: string;
  readonly rulesFile: string;
  readonly watchRules: boolean;
  /** The prefix is a folder with its final slash, then the text that starts each file name. */
  readonly dbPrefix: string;
  readonly timezone: string;
  readonly count: Count;
  /** Undefined works like `dst`, but with a warning for rules that it puts at risk. */
  readonly wildcardScope?: WildcardScope;
  readonly accountsRequired?: boolean;
  /** With these the ledger is in PostgreSQL, and other masters may share it. */
  readonly stores?: readonly PostgresConfig[];
  readonly advertise?: { readonly host: string; readonly port: number | undefined };
  readonly updateIntervalMs: number;
  readonly selfIndex: number;
  readonly replicaRetryMs: number;
  /** The list is in index order and includes this server. It is empty without a replica list. */
  readonly servers: readonly Server[];
  /** A server keeps this much of the journal for peers that are away. */
  readonly replicaBacklogBytes: number;
  readonly election: Election;
  readonly historyDays: number;
  readonly webhook?: WebhookConfig;
  /** Customers' pages are served here. The public `url` has no slash at its end. */
  readonly portal?: { readonly listen: Endpoint; readonly url: string };
}

export interface WebhookConfig {
  readonly url: string;
  readonly secretFile?: string;
  /** An event is made at each of these percentages of a limit. They are in rising order. */
  readonly thresholds: readonly number[];
  /** An event is made at each of these times before an account expires. The longest is first. */
  readonly expiryNoticesMs: readonly number[];
}

export type UidSource =
  | { readonly from: 'ip' | 'basic' }
  | { readonly from: 'query' | 'header' | 'cookie'; readonly name: string };

/** A proxy waits this long for a peer. No time-out runs while Weir itself holds a transfer back. */
export interface ProxyTimeouts {
  /** A new connection must send its PROXY header, handshake and first request head in this time. */
  readonly handshakeMs: number;
  /** The next request's head must be complete this long after a response has ended. */
  readonly keepAliveMs: number;
  /** This covers both resolving an upstream's name and connecting to it. */
  readonly connectMs: number;
  /** An HTTP request, or a connection that is closing, ends when no byte moves for this long. */
  readonly stallMs: number;
  /** A tunnel ends when no byte moves for this long. */
  readonly tunnelIdleMs: number;
  /** A client has this long to close its side, after Weir has closed its own. */
  readonly lingerMs: number;
}

/** Every proxy that listens for clients has these settings. */
export interface ProxyConfig {
  readonly listen: SocketAddress;
  /** Proxies in these CIDR ranges are trusted. `unix` stands for peers on a Unix socket. */
  readonly trust?: readonly string[];
  /** If this is true, trusted peers begin each connection with a PROXY protocol header. */
  readonly proxyProtocol?: boolean;
  /** A trusted proxy names the user in this header, whose name is in lower case here. */
  readonly userHeader?: string;
  /** Where the address is the UID, IPv6 clients that share this many leading bits are one user. */
  readonly ipv6PrefixBits?: number;
  /** A time-out that is left out has its default. */
  readonly timeouts?: Partial<ProxyTimeouts>;
}

/** Logins are checked against a file, or against accounts, or not at all. */
export interface LoginConfig {
  readonly usersFile?: string;
  readonly auth?: 'accounts';
}

export interface ReverseProxyConfig extends ProxyConfig, LoginConfig {
  /** The upstream is an http: or https: origin, or `unix:` and an absolute path. */
  readonly upstream: string;
  readonly uid: UidSource;
  readonly dst: 'host' | 'host+path';
  /** A trusted proxy names the DST in this header, whose name is in lower case here. */
  readonly dstHeader?: string;
  readonly hostsFile?: string;
  readonly tls?: { readonly cert: string; readonly key: string };
}

export interface ViaConfig {
  /** The hops are in order, and each lists its alternatives as http:, socks5: or socks5h: URLs. */
  readonly hops: readonly (readonly string[])[];
  readonly strategy: 'round' | 'fifo';
  /** An alternative that has failed is skipped for this long. */
  readonly failTimeoutMs: number;
}

export interface UdpSettings {
  /** A session closes when it has passed on no datagram for this long. */
  readonly timeoutMs: number;
  readonly maxSessions: number;
}

export interface ForwardUdpSettings extends UdpSettings {
  /** Each association takes one of these ports. Without them, the kernel chooses. */
  readonly ports?: { readonly first: number; readonly last: number };
  /** Clients are told to send to this address, in place of the one that they connected to. */
  readonly address?: string;
  /** Without `udp=on`, the first datagram to an address of `allow=` gives a warning. */
  readonly confirmed: boolean;
}

export interface UdpProxyConfig extends ProxyConfig {
  readonly listen: Endpoint;
  readonly upstream: Endpoint;
  /** All clients count under this name. Without one, each counts under its address. */
  readonly uid?: string;
  readonly dst: string;
  readonly udp: UdpSettings;
}

export interface ForwardProxyConfig extends ProxyConfig, LoginConfig {
  /** By default it is `host`. A tunnel has no path. */
  readonly dst?: 'host' | 'host+path';
  /** A trusted proxy may log in under any name with the secret in this file. */
  readonly trustSecretFile?: string;
  readonly via?: ViaConfig;
  /** Without these settings, UDP ASSOCIATE is refused. */
  readonly udp?: ForwardUdpSettings;
  /** Each item is a CIDR range. */
  readonly allow: readonly string[];
}

export interface TcpProxyConfig extends ProxyConfig {
  readonly upstream: SocketAddress;
  /** All clients count under this name. Without one, each counts under its address. */
  readonly uid?: string;
  readonly dst: string;
}

export interface AccessLogConfig {
  readonly file: string;
}

export interface GostConfig extends LoginConfig {
  readonly secretFile?: string;
}

export interface ShadowsocksConfig {
  readonly manager: Endpoint;
  readonly dst: string;
}

export interface XrayConfig {
  /** This is the JSON config of Xray or V2Ray. */
  readonly file: string;
  readonly dst: string;
  /** These two replace what the file says, for a program that runs in a container. */
  readonly api?: SocketAddress;
  readonly log?: string;
}

export interface AgentConfig extends DaemonConfig {
  readonly name: string;
  /** The servers are in index order. */
  readonly servers: readonly Endpoint[];
  /** `main_server_tls 1` turns this on, and so does any `tls_*` directive. */
  readonly serverTls: boolean;
  /** The proxy is an http:, socks5: or socks5h: URL. */
  readonly serverVia?: string;
  readonly serverPath?: string;
  readonly serverTransport?: TransportConfig;
  readonly api: SocketAddress;
  /** This many processes serve the ports, the first included. */
  readonly workers: number;
  readonly stateDir: string;
  readonly masterTimeoutMs: number;
  readonly outageAllowanceBytes: number;
  /** This multiplies what accounts are charged here, in thousandths. */
  readonly weight?: number;
  readonly refuseStatus?: number;
  readonly accessLogs: readonly AccessLogConfig[];
  readonly reverseProxies: readonly ReverseProxyConfig[];
  readonly forwardProxies: readonly ForwardProxyConfig[];
  readonly tcpProxies: readonly TcpProxyConfig[];
  readonly udpProxies: readonly UdpProxyConfig[];
  readonly gost: GostConfig;
  readonly shadowsocks: readonly ShadowsocksConfig[];
  readonly xray: readonly XrayConfig[];
  /** The agent counts and closes the connections of proxies that run beside it. */
  readonly liveCut: boolean;
}
