import { Calendar, quarterAt } from '../../../shared/calendar.js';
import { getOrAdd } from '../../../shared/collections.js';
import type { Database } from '../../../shared/sqlite.js';
import type { Fleet, ServerLife } from '../fleet.js';

/**
 * Where days and months start. After a change of the time zone, that depends on when each server
 * made it. So the servers' calendars are taken over, once they are seen to keep the promises.
 */
export class Calendars {
  private readonly seen = new Map<string, Calendar>();
  private readonly byDisk = new Map<Database, Calendar>();
  private readonly zones = new Set<string>();

  constructor(private readonly fleet: Fleet) {
    fleet.on('serverStarted', (life) => {
      const { ledger } = life.server;
      const before = this.byDisk.get(life.node.disk);
      const after = this.take(life);
      if (before && !ledger.startedEmpty) this.checkMonthKept(life, before, after);
      ledger.on('replaced', () => this.take(life));
    });
  }

  /** Each that a server has gone by. */
  get all(): Iterable<Calendar> {
    return this.seen.values();
  }

  /** The master's. */
  get now(): Calendar {
    const { servers } = this.fleet;
    const master = servers.find(({ life }) => life?.server.cluster.serving) ?? servers[0]!;
    return this.byDisk.get(master.disk) ?? [...this.all].at(-1)!;
  }

  private take({ node, process, server }: ServerLife): Calendar {
    const { timezone } = server.policy;
    const { earlierZones } = server.ledger.calendar;
    const fresh = (): Calendar => new Calendar(timezone, earlierZones);
    const calendar = getOrAdd(this.seen, JSON.stringify([timezone, earlierZones]), fresh);
    this.byDisk.set(node.disk, calendar);
    this.zones.add(timezone);
    const quarter = quarterAt(process.wallMs());
    const { month, firstDayNumber, endDayNumber } = calendar.windowsAt(quarter);
    const starts = [...this.zones].map((zone) => new Calendar(zone).startOfDay(firstDayNumber));
    const end = new Calendar(timezone).startOfDay(endDayNumber);
    const clocksAreRight = !this.fleet.profile.faults.includes('server clock jump');
    if (!starts.includes(month.start) || (clocksAreRight && month.end !== end)) {
      this.fleet.world.fail(`${node.host} has the month ${JSON.stringify(month)} in ${timezone}`);
    }
    return calendar;
  }

  /** The running day and month keep their starts, so all earlier ones stay as they are. */
  private checkMonthKept({ node, process }: ServerLife, before: Calendar, after: Calendar): void {
    const { dayNumber, firstDayNumber } = before.windowsAt(quarterAt(process.wallMs()));
    const days = [dayNumber, firstDayNumber];
    if (days.every((day) => before.startOfDay(day) === after.startOfDay(day))) return;
    this.fleet.world.fail(`${node.host} has moved the start of the running day or month`);
  }
}
