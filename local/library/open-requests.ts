import type { Cancel } from '../../shared/clock.js';
import type { Gate, Refusal, Request } from '../gate.js';
import { IndexedSet } from '../../shared/collections.js';
import { OpenTransfer } from './open-transfer.js';

const CLOSING: Refusal = {
  ok: false,
  reason: 'unavailable',
  status: 503,
  message: 'The server is shutting down.',
};

/** Tracks waiting requests and open transfers, so that closing the agent can end them all. */
export class OpenRequests {
  private closing = false;
  private readonly open = new IndexedSet<OpenTransfer>();
  private readonly waiting = new Set<() => void>();
  private onEmpty: (() => void) | undefined;

  constructor(private readonly gate: Pick<Gate, 'admit'>) {}

  /** Works like `Gate.admit`, but refuses every request once the agent is closing. */
  admit(request: Request, done: (outcome: OpenTransfer | Refusal) => void): Cancel | undefined {
    if (this.closing) return void done(CLOSING);
    let refuse: (() => void) | undefined = undefined;
    const cancel = this.gate.admit(request, (outcome) => {
      if (refuse) this.waiting.delete(refuse);
      if (!outcome.ok) return done(outcome);
      const transfer = new OpenTransfer(outcome, this.ended);
      this.open.add(transfer);
      done(transfer);
    });
    if (!cancel) return undefined;
    const withdraw = (): boolean => {
      const waited = this.waiting.delete(refuse!);
      if (waited) cancel();
      return waited;
    };
    refuse = () => void (withdraw() && done(CLOSING));
    this.waiting.add(refuse);
    return withdraw;
  }

  async close(drainMs: number): Promise<void> {
    this.closing = true;
    for (const refuse of this.waiting) refuse();
    if (this.open.members.length > 0) {
      await new Promise<void>((resolve) => {
        const timer = setTimeout(resolve, Math.min(drainMs, 2 ** 31 - 1));
        this.onEmpty = () => {
          clearTimeout(timer);
          resolve();
        };
      });
    }
    for (const transfer of [...this.open.members]) transfer.cut(CLOSING);
  }

  private readonly ended = (transfer: OpenTransfer): void => {
    this.open.remove(transfer);
    if (this.open.members.length === 0) this.onEmpty?.();
  };
}
