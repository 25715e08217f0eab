import type { Socket } from 'node:net';
import type { Endpoint, ViaConfig } from '../../../shared/config/types.js';
import { messageOf } from '../../../shared/failure.js';
import { formatEndpoint } from '../../../shared/net/address.js';
import { firstToConnect, type Attempt } from '../../../shared/net/connect.js';
import { parseProxy, tunnelThrough, TunnelError, type Proxy } from '../../../shared/net/tunnel.js';

/** After this long without a connection, another route is tried beside the first. */
const NEXT_ROUTE_MS = 2000;
export const MAX_ROUTES_TRIED = 8;

interface Alternative extends Proxy {
  failedAtMs: number;
}

/** A route is one alternative of each hop, in order. */
type Route = readonly Alternative[];

/**
 * This connects through the hops of `via=`, and skips for a while the alternatives that have
 * failed.
 */
export class Chain {
  private readonly hops: readonly (readonly Alternative[])[];
  private connections = 0;

  /** `onSkip` is called when a proxy that has alternatives begins to be skipped. */
  constructor(
    private readonly config: ViaConfig,
    private readonly onSkip: (proxy: string, cause: string) => void,
    private readonly nextRouteMs = NEXT_ROUTE_MS,
  ) {
    this.hops = config.hops.map((urls) =>
      urls.map((url) => ({ ...parseProxy(url), failedAtMs: -Infinity })),
    );
  }

  connect(target: Endpoint, signal: AbortSignal): Promise<Socket> {
    const turn = this.config.strategy === 'round' ? this.connections++ : 0;
    const tried: Route[] = [];
    /** The latest attempt is waiting for this hop to answer. */
    let waiting: { route: Route; hop: number } | undefined;

    const next = (): Attempt | undefined => {
      if (waiting) this.blameSilence(waiting.route, waiting.hop);
      waiting = undefined;
      const route = tried.length < MAX_ROUTES_TRIED ? this.choose(turn, tried) : undefined;
      if (!route) return undefined;
      tried.push(route);
      const progress = (waiting = { route, hop: -1 });
      return async (signal) => {
        try {
          const socket = await tunnelThrough(route, target, signal, (hop) => (progress.hop = hop));
          for (const proxy of route) proxy.failedAtMs = -Infinity;
          return socket;
        } catch (error) {
          if (waiting === progress) waiting = undefined;
          if (error instanceof TunnelError) this.blameError(route, error);
          throw error;
        }
      };
    };
    const refusesTarget = (error: unknown): boolean =>
      error instanceof TunnelError && error.refused && error.hop === this.hops.length - 1;
    return firstToConnect(next, this.nextRouteMs, signal, refusesTarget);
  }

  /**
   * This returns the best route, or if that was tried, one that differs from it in a single hop.
   */
  private choose(turn: number, tried: readonly Route[]): Route | undefined {
    const ranked = this.hops.map((hop) => this.rank(hop, turn));
    const best = ranked.map((hop) => hop[0]!);
    const isNew = (route: Route): boolean =>
      !tried.some((other) => other.every((proxy, hop) => proxy === route[hop]));
    if (isNew(best)) return best;
    return ranked.flatMap((hop, i) => hop.map((proxy) => best.with(i, proxy))).find(isNew);
  }

  /** Skipped alternatives come last but stay usable, so a hop is never left without any. */
  private rank(hop: readonly Alternative[], turn: number): Alternative[] {
    const usable = hop.filter((proxy) => !this.isSkipped(proxy));
    const skipped = hop.filter((proxy) => this.isSkipped(proxy));
    const first = turn % Math.max(1, usable.length);
    skipped.sort((a, b) => a.failedAtMs - b.failedAtMs);
    return [...usable.slice(first), ...usable.slice(0, first), ...skipped];
  }

  /** A destination that can't be reached is no proxy's fault, or any user could disable them. */
  private blameError(route: Route, error: TunnelError): void {
    this.skip(route, error.refused ? error.hop + 1 : error.hop, messageOf(error));
  }

  /** Silence may come from the hop that was asked, or from the one that it is connecting to. */
  private blameSilence(route: Route, hop: number): void {
    const cause = `no connection within ${this.nextRouteMs / 1000} s`;
    for (const suspect of [hop, hop + 1]) this.skip(route, suspect, cause);
  }

  private skip(route: Route, hop: number, cause: string): void {
    const proxy = route[hop];
    if (!proxy || this.hops[hop]!.length === 1) return;
    if (!this.isSkipped(proxy)) this.onSkip(formatEndpoint(proxy), cause);
    proxy.failedAtMs = performance.now();
  }

  private isSkipped(proxy: Alternative): boolean {
    return performance.now() - proxy.failedAtMs < this.config.failTimeoutMs;
  }
}
