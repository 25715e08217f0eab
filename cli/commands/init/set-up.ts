import type { AddressUid } from '../../../shared/config/proxy-options.js';
import type { UidSource } from '../../../shared/config/types.js';

export const PROXIES = [
  'nginx',
  'caddy',
  'haproxy',
  'squid',
  'xray',
  'reverse',
  'forward',
] as const;
export type ProxyKind = (typeof PROXIES)[number];

export const SITE_PROXIES: readonly ProxyKind[] = ['nginx', 'caddy', 'haproxy', 'reverse'];

export interface Ports {
  readonly link: number;
  readonly admin: number;
  readonly api: number;
  /** The agent's proxy has this port when it stands behind another proxy. */
  readonly inner: number;
}

/** These are the choices from which `weir init` makes its files and its next commands. */
export interface SetUp {
  readonly proxy: ProxyKind;
  /** Clients connect here. Without a host, they can do so on every address. */
  readonly listen: { readonly host?: string; readonly port: number };
  readonly upstream: string;
  readonly uid: UidSource | AddressUid;
  readonly xrayConfig: string;
  /** Agents on other machines reach the master at this host. */
  readonly master?: string;
  readonly dataDir?: string;
  readonly ports: Ports;
}
