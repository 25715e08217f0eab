import type { Clock } from '../../shared/clock.js';
import type { Direction, Zone } from '../../shared/zone.js';
import type { Refusal, Transfer } from '../gate.js';
import type { IndexedSet } from '../../shared/collections.js';
import { WrappedPass } from '../gate-wrappers.js';
import { placeOf } from './addresses.js';
import { Flow } from './flow.js';
import type { Group, Groups } from './groups.js';

/** All transfers of one gate share this context. */
export interface ShapingContext {
  readonly clock: Clock;
  readonly groups: Groups;
  readonly open: IndexedSet<ShapedTransfer>;
}

const NO_GROUPS: readonly Group[] = [];

/** Holds a transfer to its zone's rates. Until it has a zone it only passes calls on. */
export class ShapedTransfer extends WrappedPass implements Transfer {
  onCut: ((refusal: Refusal) => void) | undefined;
  indexInSet = 0;

  private finished = false;
  private boundZone: Zone | undefined;
  private boundAccount: string | undefined;
  private groups = NO_GROUPS;
  /** This is set while the zone limits addresses. */
  private place: string | undefined;
  private flows: Record<Direction, Flow> | undefined;
  private downBytes = 0;
  private upBytes = 0;

  constructor(
    inner: Transfer,
    private readonly context: ShapingContext,
    private readonly address: string | undefined,
  ) {
    super(inner);
    context.open.add(this);
    inner.onCut = (refusal) => {
      this.stopFlows();
      this.onCut?.(refusal);
    };
  }

  spend(direction: Direction, bytes: number, whole = false): number {
    this.followZone();
    const down = direction === 'down';
    const given = this.flows
      ? this.flows[direction].spend(bytes, down ? this.downBytes : this.upBytes, whole)
      : this.inner.spend(direction, bytes, whole);
    if (down) this.downBytes += given;
    else this.upBytes += given;
    return given;
  }

  wait(direction: Direction, resume: () => void): void {
    const flow = this.flows?.[direction];
    if (flow?.throttled) flow.wait(resume);
    else this.inner.wait(direction, resume);
  }

  finish(): void {
    if (this.finished) return;
    this.finished = true;
    this.context.open.remove(this);
    if (this.flows) {
      this.stopFlows();
      this.join(NO_GROUPS);
    }
    this.inner.finish();
  }

  /** Notices a reload, a spent `exhausted=` limit or another account. It never calls the front end. */
  followZone(groupsChanged = false): void {
    const { zone } = this.inner;
    const isSame = zone === this.boundZone && (!zone || this.inner.account === this.boundAccount);
    if ((isSame && !groupsChanged) || this.finished) return;
    this.bind(zone, zone ? this.context.groups.of(this.inner, zone) : NO_GROUPS);
  }

  bind(zone: Zone | undefined, groups: readonly Group[]): void {
    const { clock } = this.context;
    this.boundZone = zone;
    this.boundAccount = this.inner.account;
    this.join(groups);
    this.flows ??= {
      down: new Flow(clock, this.inner, 'down'),
      up: new Flow(clock, this.inner, 'up'),
    };
    this.flows.down.bind(zone, groups);
    this.flows.up.bind(zone, groups);
  }

  private join(groups: readonly Group[]): void {
    for (const group of this.groups) group.hold(-1, this.place);
    this.place = this.boundZone?.addresses ? (this.place ?? placeOf(this.address)) : undefined;
    for (const group of groups) group.hold(1, this.place);
    this.groups = groups;
  }

  private stopFlows(): void {
    this.flows?.down.stop();
    this.flows?.up.stop();
  }
}
