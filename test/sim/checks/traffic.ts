import type { AgentLife, AgentNode, Fleet } from '../fleet.js';
import { AccountBooks } from './account-books.js';
import { AgentViews } from './agent-views.js';
import { Book, type Booking, type Movement } from './books.js';

const MAX_UNSAVED_MS = 250;
/** A log line that is older than this has a row of its own, and its time is kept to a second. */
const OLD_LINE = { ageMs: 2000, stepMs: 1000 };

/** An agent's bookings, by what is still to happen to them. */
class Records {
  unsaved: Booking[] = [];
  /** Later bytes may still join their rows. */
  open: Booking[] = [];
  /** These were counted before the first link, and their dates are not corrected on disk yet. */
  unconfirmed: { booking: Booking; ownMs: number }[] = [];
  readonly saved: { booking: Booking; atMs: number }[] = [];
}

/** What really moved, and what became of its record. */
export class Traffic {
  readonly book = new Book();
  readonly accounts: AccountBooks;
  private readonly views: AgentViews;
  private readonly records: Map<AgentNode, Records>;

  constructor(private readonly fleet: Fleet) {
    this.views = new AgentViews(fleet);
    this.accounts = new AccountBooks(fleet, this.views);
    this.records = new Map(fleet.agents.map((node) => [node, new Records()]));
    fleet.on('agentSaved', ({ life }, staysOpen) => life && this.committed(life, staysOpen));
    fleet.on('agentEnded', (life, cleanly) => this.ended(life, cleanly));
    fleet.on('copyPutBack', ({ node, takenAtMs }, allReported) => {
      if (allReported) return;
      // What the original had not reported went with its disk.
      for (const { booking, atMs } of this.records.get(node)!.saved) {
        booking.optional ||= atMs >= takenAtMs;
      }
    });
  }

  record(movement: Movement): Booking {
    const { life, uid, dst, units, direction, bytes, path, ageMs = 0 } = movement;
    const { nowMs } = this.fleet.world;
    const count = this.views.countAt(life, ageMs);
    const { ownMs, earliestMs, latestMs } = this.views.timeAt(life);
    const booking: Booking = {
      life,
      uid,
      dst,
      units,
      direction,
      bytes,
      path,
      charged: !count || count === 'both' || count === `${direction}load` ? bytes : 0,
      mayBeFree: !count,
      movedAtMs: nowMs - ageMs,
      countedAtMs: nowMs,
      earliestMs: earliestMs - ageMs,
      latestMs: latestMs - ageMs,
      rowEndMs: Infinity,
      rowEndedAtMs: nowMs - ageMs,
      state: 'unsaved',
      optional: false,
      allowed: 0,
    };
    const records = this.records.get(life.node)!;
    records.unsaved.push(booking);
    if (ageMs > OLD_LINE.ageMs) booking.rowEndMs = booking.latestMs + OLD_LINE.stepMs;
    else records.open.push(booking);
    if (!this.views.isWelcomed(life)) records.unconfirmed.push({ booking, ownMs: ownMs - ageMs });
    this.book.add(booking);
    this.accounts.add(booking);
    return booking;
  }

  private committed(life: AgentLife, staysOpen: boolean): void {
    const records = this.records.get(life.node)!;
    for (const booking of records.unsaved.splice(0)) {
      booking.state = 'saved';
      records.saved.push({ booking, atMs: this.fleet.world.nowMs });
    }
    if (staysOpen) return;
    this.closeRows(life);
    if (this.views.isWelcomed(life)) records.unconfirmed = [];
  }

  private closeRows(life: AgentLife): void {
    const bookings = this.records.get(life.node)!.open.splice(0);
    if (bookings.length === 0) return;
    const times = [this.views.timeAt(life), ...bookings].map(({ latestMs }) => latestMs);
    const endMs = Math.max(...times);
    for (const booking of bookings) this.endRow(booking, endMs);
  }

  private endRow(booking: Booking, dateMs: number): void {
    booking.rowEndMs = dateMs;
    booking.rowEndedAtMs = this.fleet.world.nowMs;
  }

  private ended(life: AgentLife, cleanly: boolean): void {
    const { world, profile } = this.fleet;
    const { node } = life;
    const records = this.records.get(node)!;
    const lost = records.unsaved.splice(0);
    for (const booking of lost) booking.state = 'lost';
    records.open = records.open.filter(({ state }) => state === 'saved');
    for (const booking of records.open.splice(0))
      this.endRow(booking, life.agent.master.time.nowMs());
    // No later run knows how wrong this one's clock was.
    for (const { booking, ownMs } of records.unconfirmed.splice(0)) {
      booking.rowEndMs = Math.max(booking.rowEndMs, booking.rowEndMs + ownMs - booking.earliestMs);
      booking.earliestMs = Math.min(booking.earliestMs, ownMs);
      booking.latestMs = Math.max(booking.latestMs, ownMs);
    }
    const hindered = profile.faults.some((f) => f === 'agent freeze' || f === 'agent disk failure');
    if (lost.length === 0 || hindered) return;
    const ageMs = world.nowMs - lost[0]!.countedAtMs;
    if (ageMs > MAX_UNSAVED_MS) world.fail(`${node.host} lost ${ageMs} ms of counting`);
    // A log line that is read in the last moment goes with its checkpoint, so the next run counts it.
    if (cleanly && lost.some(({ path }) => path !== 'afterwards'))
      world.fail(`${node.host} lost bytes in a clean stop`);
  }
}
