import { Registry } from 'prom-client';
import type { Gate, Pass, Refusal, Request, Usage } from '../../local/gate.js';
import { UsageWatch } from '../../local/monitoring/usage-watch.js';
import { ManualClock } from './manual-clock.js';
import { recordedLog } from './recorded-log.js';

export const PASS: Pass = { ok: true, uid: '', units: ['*'], zone: undefined, standings: () => [] };

/** A gate for front ends that check and charge. It records, and answers as `decide` says. */
export class RecordingGate implements Gate {
  ready = true;
  full = false;
  readonly warnings = new Map<string, string>();
  readonly checks: Request[] = [];
  readonly charges: Usage[] = [];
  readonly checkpoints = new Map<string, string>();
  /** Answers to checks for which `decide` said `hold`, until they are given or withdrawn. */
  readonly held = new Set<(outcome: Pass | Refusal) => void>();
  decide: (request: Request) => Pass | Refusal | 'hold' = () => PASS;
  flush: Gate['flush'] = (done) => void setImmediate(done);

  admit(...[{ dst }]: Parameters<Gate['admit']>): ReturnType<Gate['admit']> {
    throw new Error(`this gate opens no transfers, and was asked for one to ${dst}`);
  }

  check(request: Request, done: (outcome: Pass | Refusal) => void) {
    this.checks.push(request);
    const outcome = this.decide(request);
    if (outcome !== 'hold') return void done(outcome);
    const answer = (late: Pass | Refusal) => {
      this.held.delete(answer);
      done(late);
    };
    this.held.add(answer);
    return () => void this.held.delete(answer);
  }

  setWarning(key: string, sentence: string | undefined) {
    if (sentence === undefined) this.warnings.delete(key);
    else this.warnings.set(key, sentence);
  }

  findLogin: Gate['findLogin'] = (_, done) => done(undefined);

  consume() {
    return false;
  }

  charge(usage: Usage) {
    if (!this.ready) throw new Error('charged before the gate was ready');
    this.charges.push(usage);
  }

  setCheckpoint(key: string, value: string | undefined) {
    if (value === undefined) this.checkpoints.delete(key);
    else this.checkpoints.set(key, value);
  }

  getCheckpoint(key: string) {
    return this.checkpoints.get(key);
  }
}

/** A front end's context around `gate`, with the messages that it logs. */
export function recordingContext(gate = new RecordingGate()) {
  const { log, lines } = recordedLog();
  const [metrics, clock] = [new Registry(), new ManualClock()];
  const watch = new UsageWatch({ gate, log, metrics }, clock);
  /** Lets time pass for the watch alone. */
  const pass = (ms: number) => clock.runTo(clock.monotonicMs() + ms);
  return { gate, log, logged: lines, metrics, watch, pass };
}
