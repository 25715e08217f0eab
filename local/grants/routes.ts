import type { Clock } from '../../shared/clock.js';
import { PARTITIONS, partitionOf } from '../../shared/partitions.js';
import type { CounterKey } from '../../shared/uid.js';
import type { MasterLink } from '../link/master-links.js';
import { MasterLossDetector } from '../link/master-loss-detector.js';
import type { Reporter } from '../spool/reporter.js';
import { RequestQueue } from './request-queue.js';

/** A route leads to the master of one partition or, under a single master, of all counters. */
export interface Route {
  /** Until the grants are declared there is no queue, because the declaration replaces its items. */
  requests: RequestQueue | undefined;
  /** The outage allowance applies to the route's counters. Only `Routes` changes this. */
  lost: boolean;
  heardAtMs: number;
  readonly detector: MasterLossDetector;
}

export class Routes {
  readonly queues = new Map<MasterLink, RequestQueue>();
  all: readonly Route[];

  private lostCount = 0;
  private readonly byLink = new Map<MasterLink, readonly Route[]>();

  constructor(
    private readonly reporter: Reporter,
    private readonly clock: Clock,
    private readonly timeoutMs: number,
  ) {
    this.all = [this.newRoute(false, clock.monotonicMs())];
    reporter.on('saved', () => this.queues.forEach((queue) => queue.batchSaved()));
    reporter.on('sent', (link) => this.queues.get(link)?.reportsSent());
  }

  get anyLost(): boolean {
    return this.lostCount > 0;
  }

  get allDeclared(): boolean {
    return this.all.every(({ requests }) => requests);
  }

  of({ unit, uid }: CounterKey): Route {
    const { all } = this;
    return all[all.length === 1 ? 0 : partitionOf(unit, uid)]!;
  }

  on(link: MasterLink): readonly Route[] {
    return this.byLink.get(link) ?? [];
  }

  /** The one route becomes many when the first of many masters links, and they then stay. */
  add(link: MasterLink): void {
    if (link.welcome.assignment && this.all.length === 1) {
      const { lost, heardAtMs } = this.all[0]!;
      this.all = Array.from({ length: PARTITIONS }, () => this.newRoute(lost, heardAtMs));
      this.lostCount *= PARTITIONS;
    }
    this.byLink.set(
      link,
      this.all.filter((_, partition) => link.partitions.has(partition)),
    );
  }

  declared(link: MasterLink): void {
    const queue = new RequestQueue(link, this.reporter, this.clock);
    this.queues.set(link, queue);
    for (const route of this.on(link)) {
      route.requests = queue;
      this.setLost(route, false);
    }
  }

  remove(link: MasterLink): void {
    for (const route of this.on(link)) route.requests = undefined;
    this.queues.get(link)?.close();
    this.queues.delete(link);
    this.byLink.delete(link);
  }

  setLost(route: Route, lost: boolean): void {
    this.lostCount += Number(lost) - Number(route.lost);
    route.lost = lost;
  }

  private newRoute(lost: boolean, heardAtMs: number): Route {
    const detector = new MasterLossDetector(this.timeoutMs, this.clock.monotonicMs());
    return { requests: undefined, lost, heardAtMs, detector };
  }
}
