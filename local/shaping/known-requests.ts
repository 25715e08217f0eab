import { detached } from '../../shared/text/words.js';
import type { Group } from './groups.js';

/** An id is remembered this long, so a lost log line can hold a connection no longer. */
export const REQUEST_TIMEOUT_MS = 30_000;

/** Past this many requests, the oldest tenth is taken to have ended. */
export const MAX_KNOWN_REQUESTS = 100_000;

/** A longer id is treated as none. */
export const MAX_ID_LENGTH = 128;

interface Known {
  readonly uid: string;
  readonly sinceMs: number;
  readonly holds: readonly Group[];
  readonly address: string | undefined;
}

/** Remembers requests that were counted under an id, and their connections in other proxies. */
export class KnownRequests {
  /** The oldest request comes first, which `expire` relies on. */
  private readonly byId = new Map<string, Known>();
  private lastEndAtMs = -Infinity;
  /**
   * This is set when a request timed out and no other request ended meanwhile. The log is then
   * missing or stuck, and holding connections would lock out users who have none open.
   */
  private logIsSilent = false;

  get size(): number {
    return this.byId.size;
  }

  has(id: string | undefined, uid: string): boolean {
    return id !== undefined && this.byId.get(id)?.uid === uid;
  }

  /** Holds a connection in each of `groups` until the request ends. */
  add(
    id: string | undefined,
    uid: string,
    groups: readonly Group[],
    nowMs: number,
    address?: string,
  ): void {
    if (!id || id.length > MAX_ID_LENGTH) return;
    this.forget(id);
    if (this.byId.size >= MAX_KNOWN_REQUESTS) this.evict();
    const holds = this.logIsSilent
      ? []
      : groups.filter(({ limits }) => (limits.connections ?? limits.addresses) !== null);
    const known = {
      uid: detached(uid),
      sinceMs: nowMs,
      holds,
      address: address && detached(address),
    };
    this.byId.set(detached(id), known);
    this.hold(known, 1);
  }

  ended(id: string, nowMs: number): void {
    this.lastEndAtMs = nowMs;
    this.logIsSilent = false;
    this.forget(id);
  }

  forget(id: string | undefined): void {
    const known = id === undefined ? undefined : this.byId.get(id);
    if (!known) return;
    this.byId.delete(id!);
    this.hold(known, -1);
  }

  expire(nowMs: number): void {
    for (const [id, known] of this.byId) {
      if (nowMs - known.sinceMs < REQUEST_TIMEOUT_MS) return;
      if (known.holds.length > 0 && this.lastEndAtMs < known.sinceMs) this.logIsSilent = true;
      this.forget(id);
    }
  }

  private evict(): void {
    for (const id of this.byId.keys()) {
      if (this.byId.size <= MAX_KNOWN_REQUESTS * 0.9) return;
      this.forget(id);
    }
  }

  private hold({ holds, address }: Known, change: 1 | -1): void {
    for (const group of holds) {
      group.hold(change, address);
      group.unconfirmed += change;
    }
  }
}
