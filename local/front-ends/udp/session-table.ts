import type { UdpSettings } from '../../../shared/config/types.js';
import { getOrAdd } from '../../../shared/collections.js';
import type { Gate } from '../../gate.js';
import type { FrontEndContext } from '../front-end.js';
import { udpMetrics, type DropReason, type UdpMetrics } from './metrics.js';
import { Session, type SessionOwner, type SessionRequest } from './session.js';

/** One client may fill a tenth of the table, but always has this many sessions. */
const MIN_SESSIONS_A_CLIENT = 256;
/** A look-up can't be cancelled, so those of closed sessions would pile up without this bound. */
export const MAX_LOOKUPS = 1024;
const SWEEP_MS = 250;
const WARNING_INTERVAL_MS = 5000;

/**
 * This holds all UDP sessions of one proxy, bounds their number, and closes those that are idle.
 */
export class SessionTable implements SessionOwner {
  readonly gate: Gate;
  readonly memory = { queuedBytes: 0 };
  /** Each client's least recently used session comes first. */
  private readonly byClient = new Map<string, Set<Session>>();
  private readonly metrics: UdpMetrics;
  private readonly name: string;
  private readonly sweeper = setInterval(() => this.sweep(), SWEEP_MS).unref();
  private readonly loggedAtMs = { warn: -Infinity, error: -Infinity };
  private size = 0;
  private lookups = 0;

  constructor(
    directive: string,
    listen: string,
    private readonly settings: UdpSettings,
    private readonly context: FrontEndContext,
  ) {
    this.gate = context.gate;
    this.name = `${directive} ${listen}`;
    this.metrics = udpMetrics(context.metrics, directive, listen);
  }

  /**
   * This opens a session, if there is room. A client that has run out of room loses its own oldest
   * session, and never another client's, so that no flood can push out the sessions in use.
   */
  open(request: SessionRequest): Session | undefined {
    const { maxSessions } = this.settings;
    const own = this.byClient.get(request.client);
    const share = Math.max(MIN_SESSIONS_A_CLIENT, maxSessions / 10);
    if (own && (own.size >= share || this.size >= maxSessions)) own.values().next().value?.close();
    if (this.size >= maxSessions) {
      this.warn(`turning clients away: ${maxSessions} UDP sessions are open; see udp_sessions=`);
      this.dropped('sessions');
      return undefined;
    }
    const session = new Session(this, request);
    getOrAdd(this.byClient, request.client, () => new Set()).add(session);
    this.metrics.sessions.set(++this.size);
    session.open();
    return session;
  }

  async limitLookups<T>(lookUp: () => Promise<T>): Promise<T> {
    if (this.lookups >= MAX_LOOKUPS) throw new Error('too many names are being looked up');
    this.lookups++;
    try {
      return await lookUp();
    } finally {
      this.lookups--;
    }
  }

  touch(session: Session): void {
    const own = this.byClient.get(session.request.client);
    if (own && own.size > 1 && own.delete(session)) own.add(session);
  }

  forget(session: Session): void {
    const { client } = session.request;
    const own = this.byClient.get(client)!;
    own.delete(session);
    if (own.size === 0) this.byClient.delete(client);
    this.metrics.sessions.set(--this.size);
  }

  dropped(reason: DropReason): void {
    this.metrics.dropped[reason].inc();
  }

  /** This runs the handling of one datagram so that an exception loses only that datagram. */
  guard(task: () => void): void {
    try {
      task();
    } catch (error) {
      this.crashed(error);
    }
  }

  warn(text: string): void {
    if (this.mayLog('warn')) this.context.log.warn(`${this.name}: ${text}`);
  }

  crashed(err: unknown): void {
    if (this.mayLog('error')) this.context.log.error({ err }, `${this.name}: a datagram failed`);
  }

  async close(): Promise<void> {
    clearInterval(this.sweeper);
    this.closeAll(() => true);
  }

  private sweep(): void {
    const nowMs = performance.now();
    this.closeAll((session) => session.isExpired(nowMs, this.settings.timeoutMs));
  }

  private closeAll(isDue: (session: Session) => boolean): void {
    for (const own of this.byClient.values()) {
      for (const session of own) if (isDue(session)) this.guard(() => session.close());
    }
  }

  /** Anyone can send a datagram, so only one message of each level in an interval is logged. */
  private mayLog(level: 'warn' | 'error'): boolean {
    if (performance.now() - this.loggedAtMs[level] < WARNING_INTERVAL_MS) return false;
    this.loggedAtMs[level] = performance.now();
    return true;
  }
}
