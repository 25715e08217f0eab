import type { Cancel } from '../../shared/clock.js';
import type { Pass, Refusal, Request, Transfer } from '../gate.js';
import { GateLayer } from '../layers/gate-layer.js';

/** Counts how a gate's requests are decided. */
export class CountedGate extends GateLayer {
  readonly outcomes: Record<'allowed' | Refusal['reason'], number> = {
    allowed: 0,
    denied: 0,
    quota: 0,
    requests: 0,
    connections: 0,
    'bad-request': 0,
    'no-zone': 0,
    unavailable: 0,
  };

  admit(request: Request, done: (outcome: Transfer | Refusal) => void): Cancel | undefined {
    return this.inner.admit(request, (outcome) => done(this.counted(outcome)));
  }

  check(request: Request, done: (outcome: Pass | Refusal) => void): Cancel | undefined {
    if (request.probe) return this.inner.check(request, done);
    return this.inner.check(request, (outcome) => done(this.counted(outcome)));
  }

  override consume(uid: Request['uid'], dst: string, down: number, up: number): boolean {
    const paid = this.inner.consume(uid, dst, down, up);
    if (paid) this.outcomes.allowed++;
    return paid;
  }

  private counted<Outcome extends Pass | Refusal>(outcome: Outcome): Outcome {
    if (outcome.ok) this.outcomes.allowed++;
    else this.outcomes[outcome.reason]++;
    return outcome;
  }
}
