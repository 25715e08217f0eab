import type { ProxyTimeouts } from '../../../shared/config/types.js';

/** The time-outs that a config can set, and those that it cannot. */
export interface Timeouts extends ProxyTimeouts {
  /** Spent bytes get this long to arrive, before a close that may reset the connection. */
  readonly flushMs: number;
  /** How long an upstream's connection may have been idle, for a request that is sent only once. */
  readonly reuseMs: number;
  /** How often the time-outs are checked. One sweep is far cheaper than a timer per request. */
  readonly tickMs: number;
}

export const TIMEOUTS: Timeouts = {
  handshakeMs: 30_000,
  keepAliveMs: 75_000,
  connectMs: 10_000,
  stallMs: 60_000,
  tunnelIdleMs: 600_000,
  lingerMs: 30_000,
  flushMs: 2_000,
  reuseMs: 250,
  tickMs: 500,
};
