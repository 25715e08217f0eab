import { KIB } from '../../shared/bytes.js';
import type { Clock } from '../../shared/clock.js';
import type { ToAgent } from '../../shared/wire/agent.js';
import type { Policy } from '../policy/policy.js';
import type { Session } from './session.js';

/** Policies go out at about 30 MB a second, for all agents together. */
const ROUND_BYTES = 64 * KIB;
const ROUND_MS = 2;

/** Policies go to agents a piece at a time, so that grants do not queue behind a large one. */
export class PolicySender {
  private readonly due = new Map<Session, ToAgent[]>();
  private bytesLeft = ROUND_BYTES;
  private roundOpen = false;

  constructor(
    private readonly clock: Clock,
    private readonly post: (session: Session, message: ToAgent) => void,
  ) {}

  /** The policy replaces any that is still on its way to this agent. */
  deliver(session: Session, policy: Policy): void {
    if (policy.digest === session.digest) return;
    session.digest = policy.digest;
    this.due.set(session, [...policy.messages]);
    this.send();
  }

  forget(session: Session): void {
    this.due.delete(session);
  }

  private send(): void {
    for (const [session, messages] of this.due) {
      while (messages.length > 0 && this.bytesLeft > 0) {
        const message = messages.shift()!;
        if (message.type === 'policy-part') this.bytesLeft -= message.data.length;
        this.post(session, message);
      }
      if (messages.length > 0) break;
      this.due.delete(session);
    }
    if (this.roundOpen || this.bytesLeft === ROUND_BYTES) return;
    this.roundOpen = true;
    this.clock.after(ROUND_MS, () => {
      this.roundOpen = false;
      this.bytesLeft = ROUND_BYTES;
      this.send();
    });
  }
}
