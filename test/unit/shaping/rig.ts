import type { Refusal, Request, Transfer } from '../../../local/gate.js';
import { ShapedGate } from '../../../local/shaping/shaped-gate.js';
import { KIB } from '../../../shared/bytes.js';
import type { Direction, Zone } from '../../../shared/zone.js';
import { ManualClock } from '../../support/manual-clock.js';
import { RecordingGate } from '../../support/recording-gate.js';
import { zoneOf } from '../../support/zone.js';

export const both = (rate: number) => ({ down: rate, up: rate });

export const DENIED: Refusal = { ok: false, reason: 'denied', status: 403, message: 'Denied.' };

/** A quota gate with one balance and one zone for everybody. A DST lists its units with commas. */
class ZonedGate extends RecordingGate {
  zone: Zone | undefined;
  refusal: Refusal | undefined;
  leftBytes = Infinity;
  readonly accounts = new Map<string, string>();
  readonly open = new Set<Transfer>();
  private readonly starved: (() => void)[] = [];

  override admit(request: Request, done: (outcome: Transfer | Refusal) => void) {
    const outcome = this.refusal ?? this.transferFor(request);
    if (outcome.ok) this.open.add(outcome);
    done(outcome);
    return undefined;
  }

  override check(request: Request, done: (outcome: Transfer | Refusal) => void) {
    done(this.refusal ?? this.transferFor(request));
    return undefined;
  }

  grant(bytes: number) {
    this.leftBytes += bytes;
    for (const resume of this.starved.splice(0)) resume();
  }

  cut() {
    this.starved.length = 0;
    for (const transfer of this.open) transfer.onCut?.(DENIED);
  }

  private transferFor({ uid = '-1', dst }: Request) {
    const zone = () => this.zone;
    const transfer: Transfer = {
      ok: true,
      uid,
      account: this.accounts.get(uid),
      units: dst.split(','),
      get zone() {
        return zone();
      },
      standings: () => [],
      spend: (_, bytes) => {
        const given = Math.min(bytes, this.leftBytes);
        this.leftBytes -= given;
        return given;
      },
      wait: (_, resume) => void this.starved.push(resume),
      onCut: undefined,
      finish: () => void this.open.delete(transfer),
    };
    return transfer;
  }
}

interface StreamOptions extends Partial<Request> {
  direction?: Direction;
  bytes?: number;
  /** The source gives this much at a time, `gapMs` after the last was taken. */
  chunkBytes?: number;
  gapMs?: number;
}

/** A shaped gate over a fake one, with front ends to drive it. */
export function rig(options?: Partial<Zone>, clock = new ManualClock()) {
  const inner = new ZonedGate();
  const gate = new ShapedGate(inner, clock);
  const setZone = (next?: Partial<Zone>) => void (inner.zone = next && zoneOf(next));
  setZone(options);

  function ask(how: 'admit' | 'check', request: Partial<Request> = {}) {
    const answer = {
      /** 200 for a pass. */
      status: undefined as number | undefined,
      atMs: undefined as number | undefined,
      refusal: undefined as Refusal | undefined,
      transfer: undefined as unknown as Transfer,
      cancel: undefined as (() => void) | undefined,
    };
    answer.cancel = gate[how]({ uid: 'ann', dst: 'site', ...request }, (outcome) => {
      if (answer.status) throw new Error('Answered twice');
      answer.status = outcome.ok ? 200 : outcome.status;
      answer.atMs = clock.monotonicMs();
      if (outcome.ok) answer.transfer = outcome as Transfer;
      else answer.refusal = outcome;
    });
    return answer;
  }

  function stream(options: StreamOptions = {}) {
    const { direction = 'down', bytes = Infinity, chunkBytes = 64 * KIB, gapMs = 0.05 } = options;
    const { transfer } = ask('admit', options);
    const state = { transfer, bytes: 0, pieces: [] as number[], endMs: NaN };
    const send = (left: number) => {
      const given = transfer.spend(direction, left);
      if (given > 0) state.pieces.push(given);
      state.bytes += given;
      if (given < left) return transfer.wait(direction, () => send(left - given));
      if (state.bytes < bytes) return void clock.at(clock.monotonicMs() + gapMs, read);
      state.endMs = clock.monotonicMs();
      transfer.finish();
    };
    const read = () => send(Math.min(chunkBytes, bytes - state.bytes));
    read();
    return state;
  }

  /** Each stream's bytes a second over the next `seconds`. */
  function rates(streams: { bytes: number }[], seconds: number) {
    const before = streams.map(({ bytes }) => bytes);
    clock.runTo(clock.monotonicMs() + seconds * 1000);
    return streams.map(({ bytes }, i) => (bytes - before[i]) / seconds);
  }

  return { clock, inner, gate, setZone, ask, stream, rates };
}
