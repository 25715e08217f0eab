import { every, type Cancel, type Clock } from '../../shared/clock.js';
import type { Zone, ZoneScope } from '../../shared/zone.js';
import type { Gate, Pass, Refusal, Request, Transfer, Usage } from '../gate.js';
import { WrappedGate } from '../gate-wrappers.js';
import { IndexedSet } from '../../shared/collections.js';
import { AddressWarning } from './address-warning.js';
import { placeOf } from './addresses.js';
import type { Waiter } from './held-share.js';
import { refuseRequest, refuseSlot, tooMany, CountedRequest } from './request-limits.js';
import type { ShareClient } from './share-client.js';
import { Groups, type Group } from './groups.js';
import { KnownRequests } from './known-requests.js';
import { ShapedTransfer, type ShapingContext } from './shaped-transfer.js';

/** A change of zone reaches transfers that are idle or waiting within this time. */
export const SWEEP_MS = 100;
const FORGET_EVERY_MS = 2000;

/**
 * A proxy logs a request just after its client has the answer, so a client that keeps to its
 * connection limit can ask again before the line is read. Such a check waits for the line.
 */
export const LOG_GRACE_MS = 500;
const LOG_GRACE_STEP_MS = 20;
const MAX_CHECKS_IN_GRACE = 1000;

/** A request whose slot goes to others so often, while it waits for another one, is refused. */
const MAX_WAITS = 20;

type Done<T> = (outcome: T | Refusal) => void;

/** `cancel` withdraws a request from the step that it waits at, and is unset once answered. */
interface Pending {
  cancel: Cancel | undefined;
  /** The request has waited so many times for a share. */
  waits: number;
}

/** Adds the speed, request and connection limits of zones to a gate that knows only quotas. */
export class ShapedGate extends WrappedGate {
  private readonly context: ShapingContext;
  private readonly known = new KnownRequests();
  private readonly delayed = new Set<CountedRequest>();
  private readonly addressWarning = new AddressWarning(this);
  private checksInGrace = 0;
  private fleetHeldOnAgent = false;
  private forgotAtMs = -Infinity;
  private cancelSweep: Cancel | undefined;

  constructor(
    inner: Gate,
    private readonly clock: Clock,
  ) {
    super(inner);
    this.context = { clock, groups: new Groups(clock), open: new IndexedSet() };
  }

  /** Returns how many transfers, users, units and request ids are held in memory. */
  get size(): number {
    return this.context.open.members.length + this.context.groups.size + this.known.size;
  }

  admit(request: Request, done: Done<Transfer>): Cancel | undefined {
    const pending: Pending = { cancel: undefined, waits: 0 };
    const cancel = this.inner.admit(request, (outcome) => {
      pending.cancel = undefined;
      if (outcome.ok) this.open(request, outcome, pending, done);
      else done(outcome);
    });
    return withdrawal(pending, cancel);
  }

  check(request: Request, done: Done<Pass>): Cancel | undefined {
    if (request.probe && !request.inUse) return this.inner.check(request, done);
    const pending: Pending = { cancel: undefined, waits: 0 };
    const cancel = this.inner.check(request, (outcome) => {
      pending.cancel = undefined;
      if (outcome.ok && request.probe) return this.keepAddress(request, outcome, pending, done);
      if (outcome.ok) return this.pass(request, outcome, pending, done);
      // An earlier check of this id may hold a connection, which no log line will now free.
      this.known.forget(request.id);
      done(outcome);
    });
    return withdrawal(pending, cancel);
  }

  override charge(usage: Usage): void {
    if (usage.id) this.known.ended(usage.id, this.clock.monotonicMs());
    this.inner.charge(usage);
  }

  /** Zones of this scope take their shared limits from the client. Without one, they hold here alone. */
  setCoordinator(scope: ZoneScope, client: ShareClient | undefined): void {
    const { groups } = this.context;
    if (client) client.addressesOf = (user) => groups.addressesOf(user);
    groups.setClient(scope, client);
  }

  /** Stops the timer, so that the process can end. Call it once the front ends have closed. */
  stop(): void {
    this.cancelSweep?.();
    this.cancelSweep = undefined;
  }

  private open(request: Request, inner: Transfer, pending: Pending, done: Done<Transfer>): void {
    this.keepSweeping();
    const { zone } = inner;
    if (!zone || request.probe) {
      return done(
        new ShapedTransfer(inner, this.context, request.probe ? undefined : request.address),
      );
    }

    const nowMs = this.clock.monotonicMs();
    const groups = this.context.groups.of(inner, zone);
    const counting = this.known.has(request.id, inner.uid) ? [] : groups;
    const address = this.placeFor(request, zone, nowMs);
    if (pending.waits === 0) for (const { share } of groups) share?.noteRequest(nowMs);
    const refuse = (refusal: Refusal): void => {
      inner.finish();
      done(refusal);
    };
    const refusal = refuseRequest(counting, nowMs) ?? refuseSlot(groups, address, nowMs);
    if (refusal) return refuse(refusal);

    const lack = lackOf(groups, counting, address, true, nowMs);
    if (lack) {
      const leave = this.awaitShare(lack, pending, (shortage) =>
        shortage ? refuse(shortage) : this.open(request, inner, pending, done),
      );
      pending.cancel = () => {
        leave();
        inner.finish();
      };
      inner.onCut = (cut) => {
        leave();
        pending.cancel = undefined;
        refuse(cut);
      };
      return;
    }

    const transfer = new ShapedTransfer(inner, this.context, request.address);
    transfer.bind(zone, groups);
    if (counting.length > 0) this.known.add(request.id, inner.uid, [], nowMs);
    const withdraw = this.count(inner, zone, counting, () => {
      pending.cancel = transfer.onCut = undefined;
      done(transfer);
    });
    if (!withdraw) return done(transfer);

    const abandon = (): void => {
      pending.cancel = undefined;
      withdraw();
      this.known.forget(request.id);
      transfer.finish();
    };
    pending.cancel = abandon;
    transfer.onCut = (cut) => {
      abandon();
      done(cut);
    };
  }

  private pass(
    request: Request,
    pass: Pass,
    pending: Pending,
    done: Done<Pass>,
    graceUntilMs?: number,
  ): void {
    const { zone } = pass;
    if (!zone || this.known.has(request.id, pass.uid)) return done(pass);
    const groups = this.context.groups.of(pass, zone);
    if (groups.length === 0) return done(pass);
    this.keepSweeping();

    const nowMs = this.clock.monotonicMs();
    const address = this.placeFor(request, zone, nowMs);
    if (graceUntilMs === undefined) for (const { share } of groups) share?.noteRequest(nowMs);
    const untilMs = graceUntilMs ?? nowMs + LOG_GRACE_MS;
    const tryAgain = (): void =>
      this.checkAgain(request, pending, (outcome) =>
        outcome.ok ? this.pass(request, outcome, pending, done, untilMs) : done(outcome),
      );
    const refuse = (refusal: Refusal): void => {
      const inGrace = refusal.reason === 'connections' && this.clock.monotonicMs() < untilMs;
      if (inGrace && this.mayAwaitLog(groups)) this.awaitLog(pending, tryAgain);
      else done(refusal);
    };
    const refusal = refuseRequest(groups, nowMs) ?? refuseSlot(groups, address, nowMs);
    if (refusal) return refuse(refusal);

    const lack = lackOf(groups, groups, address, false, nowMs);
    if (lack) {
      pending.cancel = this.awaitShare(lack, pending, (shortage) =>
        shortage ? refuse(shortage) : tryAgain(),
      );
      return;
    }

    for (const group of groups) group.hold(0, address);
    this.known.add(request.id, pass.uid, groups, nowMs, address);
    const withdraw = this.count(pass, zone, groups, () =>
      this.checkAgain(request, pending, (outcome) => {
        if (!outcome.ok) this.known.forget(request.id);
        done(outcome);
      }),
    );
    if (!withdraw) return done(pass);
    pending.cancel = () => {
      withdraw();
      this.known.forget(request.id);
    };
  }

  private keepAddress(request: Request, pass: Pass, pending: Pending, done: Done<Pass>): void {
    const { zone } = pass;
    if (!zone?.addresses) return done(pass);
    this.keepSweeping();
    const nowMs = this.clock.monotonicMs();
    const address = this.placeFor(request, zone, nowMs);
    if (!address) return done(pass);
    const group = this.context.groups.ofUser(pass, zone)!;
    if (group.hasNoPlaceFor(address, nowMs)) return done(tooMany('addresses', group, nowMs));
    if (group.share?.lacksAddress(address, nowMs)) {
      pending.cancel = this.awaitShare({ group, needs: 'address', address }, pending, (shortage) =>
        shortage ? done(shortage) : this.keepAddress(request, pass, pending, done),
      );
      return;
    }
    group.hold(0, address);
    done(pass);
  }

  private mayAwaitLog(groups: readonly Group[]): boolean {
    const fullOfOwn = groups.some((group) => group.isFull() && group.unconfirmed === 0);
    return !fullOfOwn && this.checksInGrace < MAX_CHECKS_IN_GRACE;
  }

  private placeFor(request: Request, zone: Zone, nowMs: number): string | undefined {
    if (!zone.addresses) return undefined;
    const place = placeOf(request.address);
    if (!place) this.addressWarning.raise(zone.number, nowMs);
    return place;
  }

  /** `then` runs later, with a refusal if the limit is reached. The result withdraws the request. */
  private awaitShare(
    { group, needs, address }: Lack,
    pending: Pending,
    then: (refusal: Refusal | undefined) => void,
  ): Cancel {
    const share = group.share!;
    const waiter: Waiter = {
      needs,
      address,
      wake: (shortage) => {
        pending.cancel = undefined;
        if (++pending.waits >= MAX_WAITS && group.limits.connections !== null)
          shortage ??= 'connections';
        then(shortage && tooMany(shortage, group, this.clock.monotonicMs()));
      },
    };
    share.wait(waiter);
    return () => share.withdraw(waiter);
  }

  private awaitLog(pending: Pending, tryAgain: () => void): void {
    this.checksInGrace++;
    const cancelTimer = this.clock.after(LOG_GRACE_STEP_MS, () => {
      this.checksInGrace--;
      tryAgain();
    });
    pending.cancel = () => {
      this.checksInGrace--;
      cancelTimer();
    };
  }

  /** The quota may have gone during a wait, and a pass cannot be cut afterwards. */
  private checkAgain(request: Request, pending: Pending, done: Done<Pass>): void {
    pending.cancel = undefined;
    const cancel = this.inner.check({ ...request, probe: true }, (outcome) => {
      pending.cancel = undefined;
      done(outcome);
    });
    pending.cancel ??= cancel;
  }

  /** Counts a request. If it has to wait, returns how to withdraw it, and calls `onTurn` later. */
  private count(pass: Pass, zone: Zone, groups: Group[], onTurn: () => void): Cancel | undefined {
    const counted = new CountedRequest(pass, zone, groups, this.clock.monotonicMs(), () => {
      this.delayed.delete(counted);
      onTurn();
    });
    if (!counted.isWaiting) return undefined;
    this.delayed.add(counted);
    return () => {
      this.delayed.delete(counted);
      counted.withdraw();
    };
  }

  private keepSweeping(): void {
    this.cancelSweep ??= every(this.clock, SWEEP_MS, () => this.sweep());
  }

  private sweep(): void {
    const { groups, open } = this.context;
    const nowMs = this.clock.monotonicMs();
    const groupsChanged = this.fleetHeldOnAgent !== groups.fleetHoldsOnAgent;
    this.fleetHeldOnAgent = groups.fleetHoldsOnAgent;
    for (const transfer of open.members) transfer.followZone(groupsChanged);
    for (const counted of this.delayed) counted.followZone(groups);
    this.known.expire(nowMs);
    if (nowMs - this.forgotAtMs >= FORGET_EVERY_MS) {
      this.forgotAtMs = nowMs;
      groups.forgetIdle(nowMs);
    }
    this.addressWarning.expire(nowMs);
    if (this.size === 0 && !this.addressWarning.raised) this.stop();
  }
}

/** A request lacks this in the share of one group. */
interface Lack extends Pick<Waiter, 'needs' | 'address'> {
  readonly group: Group;
}

function lackOf(
  groups: readonly Group[],
  counting: readonly Group[],
  address: string | undefined,
  movesBytes: boolean,
  nowMs: number,
): Lack | undefined {
  for (const group of groups) {
    if (group.share?.lacksSlots(address, movesBytes, nowMs))
      return { group, needs: 'slots', address };
  }
  for (const group of counting) {
    if (group.share?.lacksRequest(nowMs)) return { group, needs: 'request', address };
  }
  return undefined;
}

/** Returns nothing for a request that is answered, and otherwise a cancel that works once. */
function withdrawal(pending: Pending, innerCancel: Cancel | undefined): Cancel | undefined {
  pending.cancel ??= innerCancel;
  if (!pending.cancel) return undefined;
  return () => {
    const { cancel } = pending;
    pending.cancel = undefined;
    cancel?.();
  };
}
