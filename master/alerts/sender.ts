import { setTimeout as pause } from 'node:timers/promises';
import type { Logger } from 'pino';
import { Failure, messageOf } from '../../shared/failure.js';
import type { Server } from '../server.js';
import { deliver, type Receiver } from './delivery.js';
import { nextEvent, type OutboxRow } from './outbox.js';
import type { AlertStore } from './tables.js';

const POLL_MS = 200;
const FIRST_RETRY_MS = 1000;
const LONGEST_RETRY_MS = 60_000;
/** After this many failures in a row, an event that is refused lets the others go first. */
const FAILURES_IN_ORDER = 3;
/** These statuses are about the receiver and not the event, so the event keeps its place. */
const BUSY_STATUSES = [429, 502, 503, 504];
/** A replica drops an event of its own after this long, unless a master has made it too. */
const REPLICA_KEEPS_MS = 15 * 60_000;
const TIDY_EVERY_MS = 10_000;
/** A delivery that is under way gets this long at a stop, which spares the receiver a repeat. */
const CLOSE_WAIT_MS = 2000;

/** Events are delivered one at a time, and only while this server is the master. */
export class WebhookSender {
  readonly totals = { delivered: 0, failed: 0 };

  /** Events up to this position have been handled, though the table may not show it yet. */
  private position = 0;
  private failures = 0;
  private tidiedAtMs = -Infinity;
  private readonly closing = new AbortController();
  private readonly cutOff = new AbortController();
  private readonly running: Promise<void>;

  constructor(
    private readonly server: Server,
    private readonly store: AlertStore,
    private readonly receiver: Receiver,
    private readonly log: Logger,
  ) {
    this.running = this.run();
  }

  async close(): Promise<void> {
    this.closing.abort();
    const deadline = setTimeout(() => this.cutOff.abort(), CLOSE_WAIT_MS);
    await this.running;
    clearTimeout(deadline);
  }

  private async run(): Promise<void> {
    const { signal } = this.closing;
    while (!signal.aborted) {
      const waitMs = await this.step().catch((error: unknown) => this.failed(messageOf(error)));
      if (waitMs > 0) await pause(waitMs, undefined, { signal }).catch(() => {});
    }
  }

  /** This returns the time to wait before the next step. */
  private async step(): Promise<number> {
    const { cluster } = this.server;
    if (this.server.partitions?.isFirst === false) return POLL_MS;
    const event = this.nextEvent();
    if (!event) return POLL_MS;
    if (cluster.role !== 'master') {
      if (cluster.master) this.leaveToMaster();
      return POLL_MS;
    }
    const status = await deliver(this.receiver, event, this.cutOff.signal);
    if (status < 200 || status > 299) {
      const refused = this.failures + 1 >= FAILURES_IN_ORDER && !BUSY_STATUSES.includes(status);
      if (refused) this.remove(event, true);
      return this.failed(`HTTP ${status}`);
    }
    this.remove(event, false);
    this.totals.delivered++;
    if (this.failures > 0) this.log.info('the webhook takes events again');
    this.failures = 0;
    return 0;
  }

  /** A shared database that is away is no fault of the receiver's, and its store has logged it. */
  private nextEvent(): OutboxRow | undefined {
    try {
      return nextEvent(this.store.db, this.position);
    } catch (error) {
      if (this.server.partitions && error instanceof Failure) return undefined;
      throw error;
    }
  }

  private remove(event: OutboxRow, refused: boolean): void {
    this.position = event.position;
    const share = this.server.cluster.peers.length > 0;
    this.store.write('removeEvent', { ...event, refused, share });
  }

  private failed(cause: string): number {
    this.totals.failed++;
    if (this.failures === 0) {
      const { origin } = this.receiver.url;
      this.log.warn(`the webhook at ${origin} failed (${cause}); events wait, and are tried again`);
    }
    return Math.min(LONGEST_RETRY_MS, FIRST_RETRY_MS * 2 ** this.failures++);
  }

  private leaveToMaster(): void {
    if (performance.now() - this.tidiedAtMs < TIDY_EVERY_MS) return;
    this.tidiedAtMs = performance.now();
    this.store.write('removeOwnEventsBefore', Date.now() - REPLICA_KEEPS_MS);
  }
}
