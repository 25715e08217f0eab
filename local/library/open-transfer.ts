import type { Transform } from 'node:stream';
import type { Direction } from '../../shared/zone.js';
import type { Transfer as GateTransfer, Refusal } from '../gate.js';
import { WrappedPass } from '../gate-wrappers.js';
import { CutError, type Transfer } from './api.js';
import { checkDirection, checkedCount } from './arguments.js';
import { MeterStream } from './meter-stream.js';

/** Wraps a gate's transfer so that any number of streams may wait on it, even after it ends. */
export class OpenTransfer extends WrappedPass implements Transfer {
  indexInSet = 0;
  /** Once this is set, no more bytes move. It is a `CutError` unless the caller finished. */
  private end: Error | 'finished' | undefined;
  private endListeners: Set<(error: Error) => void> | undefined;
  private successor: OpenTransfer | undefined;
  private waiters: Record<Direction, (() => void)[]> | undefined;

  constructor(
    inner: GateTransfer,
    private readonly onEnded: (transfer: OpenTransfer) => void,
  ) {
    super(inner);
    inner.onCut = (refusal) => this.cut(refusal);
  }

  meter(direction: Direction = 'down'): Transform {
    checkDirection(direction);
    return new MeterStream(this, direction);
  }

  spend(direction: Direction, bytes: number): number {
    checkDirection(direction);
    checkedCount('bytes', bytes);
    return this.end || bytes === 0 ? 0 : (this.successor ?? this.inner).spend(direction, bytes);
  }

  take(direction: Direction, bytes: number): Promise<number> {
    return new Promise((resolve, reject) => {
      let unsubscribe: (() => void) | undefined;
      const attempt = (): void => {
        const given = this.spend(direction, bytes);
        if (given > 0 || bytes === 0) {
          unsubscribe?.();
          return resolve(given);
        }
        unsubscribe ??= this.onEnd(reject);
        this.wait(direction, attempt);
      };
      attempt();
    });
  }

  onCut(listener: (refusal: Refusal) => void): void {
    this.onEnd((error) => {
      // The caller's code must not throw into the agent.
      if (error instanceof CutError) queueMicrotask(() => listener(error.refusal));
    });
  }

  finish(): void {
    this.close('finished');
  }

  cut(refusal: Refusal): void {
    this.close(new CutError(refusal));
  }

  wait(direction: Direction, resume: () => void): void {
    if (this.end) return;
    if (this.successor) return this.successor.wait(direction, resume);
    const waiters = (this.waiters ??= { down: [], up: [] })[direction];
    if (waiters.push(resume) > 1) return;
    this.inner.wait(direction, () => {
      for (const each of waiters.splice(0)) each();
      // The first waiter may have spent the whole grant, so it goes last next time.
      if (waiters.length > 1) waiters.push(waiters.shift()!);
    });
  }

  /** From now on this transfer's bytes are charged to `successor`, and the two end together. */
  handOver(successor: OpenTransfer): void {
    this.successor = successor;
    this.inner.finish();
    this.onEnd(() => successor.finish());
    successor.onEnd((error) => this.close(error));
    for (const direction of ['down', 'up'] as const) {
      const waiting = this.waiters?.[direction].splice(0) ?? [];
      for (const resume of waiting) successor.wait(direction, resume);
    }
  }

  /** Calls `listener` when the transfer ends, or at once if it has. The result unsubscribes. */
  onEnd(listener: (error: Error) => void): () => void {
    if (this.end) listener(this.endError());
    else (this.endListeners ??= new Set()).add(listener);
    return () => void this.endListeners?.delete(listener);
  }

  private endError(): Error {
    return this.end instanceof Error ? this.end : new Error('The transfer is already finished.');
  }

  private close(end: Error | 'finished'): void {
    if (this.end) return;
    this.end = end;
    this.inner.finish();
    this.onEnded(this);
    if (!this.endListeners) return;
    const error = this.endError();
    for (const listener of this.endListeners) listener(error);
    this.endListeners = undefined;
  }
}
