/** How long the proxies wait for a peer. None of these runs while Weir itself holds a transfer back. */
export interface Timeouts {
  /** For a new connection's TLS or SOCKS5 handshake and its first request head, all together. */
  readonly handshakeMs: number;
  /** From the end of one response to the end of the next request head. */
  readonly keepAliveMs: number;
  /** For resolving an upstream's name and connecting to it. */
  readonly connectMs: number;
  /** For an HTTP request in which no byte moves, and for a client that takes no last bytes. */
  readonly stallMs: number;
  /** For a tunnel in which no byte moves. */
  readonly tunnelIdleMs: number;
  /** For a client to close its side, after Weir has closed its own. */
  readonly lingerMs: number;
  /** For spent bytes to arrive, before a close that may reset the connection. */
  readonly flushMs: number;
  /** How often all of the above are checked. One sweep is far cheaper than a timer per request. */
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
  tickMs: 500,
};
