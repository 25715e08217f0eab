import type { DayStarts } from '../../shared/calendar.js';
import { inPieces } from '../../shared/collections.js';
import type { Channel } from '../../shared/link/channel.js';
import type {
  AgentStatusMessage,
  Answer,
  Ask,
  Hello,
  Progress,
  ToAgent,
} from '../../shared/wire/agent.js';
import { MAX_ROWS } from '../../shared/wire/fields.js';
import type { Holder } from '../grants/holdings.js';

export class Session {
  hello: Hello | undefined;
  /** The link comes from this IP address. */
  address: string | undefined;
  /** A session has a holder only once it is accepted. */
  holder: Holder | undefined;
  declaration: 'due' | 'arriving' | 'done' = 'due';
  /** The agent has, or has been sent, the policy with this digest. */
  digest: string | null = null;
  days: DayStarts | undefined;
  timeDueAtMs = 0;
  /** An agent of 0.2.0 sends no status. */
  status: Pick<AgentStatusMessage, 'warnings' | 'zones'> | undefined;
  /** While one progress waits for the disk, only the newest that follows is kept, in `nextProgress`. */
  progressPending = false;
  nextProgress: Partial<Progress> | undefined;
  left = false;
  /** This counts the reports on the link, and notes when it last had or needed no acknowledgement. */
  readonly reports = { arrived: 0, acknowledged: 0, receipted: 0, waitingSinceMs: 0 };
  /** Once the link is being ended, nothing more is granted on it. */
  dismissed = false;
  /** These asks came while the master could not grant, or was busy. */
  readonly postponed: Ask[] = [];
  /** These asks are for partitions that the master has just taken, and wait for all declarations. */
  readonly early: Ask[] = [];

  /** Answers and policy share one queue, as an agent must get them in the order of their making. */
  private outbox: (Answer[] | ToAgent)[] = [];
  /** This run was the last to be refused for using the same name. */
  refusedRun: string | undefined;

  constructor(
    readonly name: string,
    readonly run: string,
    readonly channel: Channel<ToAgent>,
    readonly openedAtMs: number,
  ) {}

  queueAnswer(answer: Answer): void {
    const last = this.outbox.at(-1);
    if (Array.isArray(last)) last.push(answer);
    else this.outbox.push([answer]);
  }

  queueMessage(message: ToAgent): void {
    this.outbox.push(message);
  }

  takeOutbox(): (nowMs: number) => void {
    const { outbox, channel } = this;
    this.outbox = [];
    return (nowMs) => {
      for (const next of outbox) {
        if (!Array.isArray(next)) channel.send(next);
        else
          for (const items of inPieces(next, MAX_ROWS))
            channel.send({ type: 'answers', nowMs, items });
      }
    };
  }
}
