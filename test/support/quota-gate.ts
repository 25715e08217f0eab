import type { Refusal, Request, Standing, Transfer } from '../../local/gate.js';
import type { Direction } from '../../shared/zone.js';
import { RecordingGate } from './recording-gate.js';

export const QUOTA_SPENT: Refusal = {
  ok: false,
  reason: 'quota',
  status: 429,
  message: 'The quota is spent.',
  retryAfterSeconds: 60,
};

/** A gate with one quota for everybody, for the tests of proxies that move the bytes themselves. */
export class QuotaGate extends RecordingGate {
  readonly requests: Request[] = [];
  readonly addresses: Request['address'][] = [];
  readonly used = { down: 0, up: 0 };
  readonly open = new Set<Transfer>();
  /** The most that one `spend` gives, as under a speed limit. */
  stepBytes = Infinity;
  /** How long `wait` takes. */
  waitMs = 0;
  /** When set, `admit` takes this long. */
  admitMs: number | undefined;
  withdrawn = 0;

  constructor(public limitBytes = Infinity) {
    super();
  }

  get leftBytes() {
    return this.limitBytes - this.used.down - this.used.up;
  }

  override admit(request: Request, done: (outcome: Transfer | Refusal) => void) {
    this.requests.push({ uid: request.uid, dst: request.dst });
    this.addresses.push(request.address);
    const decide = () => done(this.leftBytes > 0 ? this.transfer(request) : QUOTA_SPENT);
    if (this.admitMs === undefined) return void decide();
    const timer = setTimeout(decide, this.admitMs);
    return () => {
      this.withdrawn++;
      clearTimeout(timer);
    };
  }

  cutAll() {
    for (const transfer of this.open) transfer.onCut?.(QUOTA_SPENT);
  }

  private transfer({ uid = '-1' }: Request) {
    const waiting = new Set<Direction>();
    const transfer: Transfer = {
      ok: true,
      uid,
      units: ['*'],
      zone: undefined,
      onCut: undefined,
      standings: () => this.standings(),
      spend: (direction, bytes, whole) => {
        if (!this.open.has(transfer)) throw new Error('spend after finish');
        const spent = Math.min(bytes, this.leftBytes, this.stepBytes);
        if (whole && spent < bytes) return 0;
        this.used[direction] += spent;
        return spent;
      },
      wait: (direction, resume) => {
        if (waiting.has(direction)) throw new Error('two waits at once');
        waiting.add(direction);
        setTimeout(() => {
          waiting.delete(direction);
          if (!this.open.has(transfer)) return;
          if (this.leftBytes > 0) resume();
          else transfer.onCut?.(QUOTA_SPENT);
        }, this.waitMs);
      },
      finish: () => void this.open.delete(transfer),
    };
    this.open.add(transfer);
    return transfer;
  }

  private standings(): Standing[] {
    const { limitBytes, leftBytes } = this;
    if (limitBytes === Infinity) return [];
    const day = { window: 'day', windowSeconds: 86_400, resetSeconds: 60 } as const;
    return [{ unit: '*', scope: 'user', limitBytes, leftBytes, ...day }];
  }
}
