import type { Cancel } from '../shared/clock.js';
import type { Zone } from '../shared/zone.js';
import type { Estimate, Pass, Standing, Transfer, Gate, Refusal, Request, Usage } from './gate.js';

export abstract class WrappedGate implements Gate {
  constructor(protected readonly inner: Gate) {}

  get ready(): boolean {
    return this.inner.ready;
  }

  get full(): boolean {
    return this.inner.full;
  }

  abstract admit(request: Request, done: (outcome: Transfer | Refusal) => void): Cancel | undefined;

  abstract check(request: Request, done: (outcome: Pass | Refusal) => void): Cancel | undefined;

  consume(uid: Request['uid'], dst: string, down: number, up: number): boolean {
    return this.inner.consume(uid, dst, down, up);
  }

  charge(usage: Usage): void {
    this.inner.charge(usage);
  }

  estimate(uid: Request['uid'], dst: string): Estimate {
    return this.inner.estimate(uid, dst);
  }

  findLogin(...parameters: Parameters<Gate['findLogin']>): void {
    this.inner.findLogin(...parameters);
  }

  setCheckpoint(key: string, value: string | undefined, keepMs?: number): void {
    this.inner.setCheckpoint(key, value, keepMs);
  }

  getCheckpoint(key: string): string | undefined {
    return this.inner.getCheckpoint(key);
  }

  flush(done: (error?: Error) => void): void {
    this.inner.flush(done);
  }

  setWarning(key: string, sentence: string | undefined): void {
    this.inner.setWarning(key, sentence);
  }
}

/** A wrapper copies nothing from the inner transfer, since a reload may change all of it. */
export abstract class WrappedPass implements Pass {
  readonly ok = true;

  constructor(protected readonly inner: Transfer) {}

  get uid(): string {
    return this.inner.uid;
  }

  get account(): string | undefined {
    return this.inner.account;
  }

  get units(): readonly string[] {
    return this.inner.units;
  }

  get zone(): Zone | undefined {
    return this.inner.zone;
  }

  standings(): Standing[] {
    return this.inner.standings();
  }
}
