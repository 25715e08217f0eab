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

/** One agent's link, from the master's side. */
export class Session {
  /** Set once it has said hello. */
  hello: Hello | undefined;
  /** Set once it is accepted. */
  holder: Holder | undefined;
  declaration: 'due' | 'arriving' | 'done' = 'due';
  /** Of the policy that it has, or has been sent. */
  digest: string | null = null;
  /** The day starts that it was last sent. */
  days: DayStarts | undefined;
  /** What it last said of itself. An agent of 0.2.0 says nothing. */
  status: Pick<AgentStatusMessage, 'warnings' | 'zones'> | undefined;
  /** True while its last progress waits for the disk. */
  progressPending = false;
  nextProgress: Partial<Progress> | undefined;
  left = false;
  /** This counts the reports on the link, and notes when it last had or needed no acknowledgement. */
  readonly reports = { arrived: 0, acknowledged: 0, receipted: 0, waitingSinceMs: 0 };
  /** True once its link is ending, after which nothing more is granted on it. */
  dismissed = false;
  /** Asks that came while the master could not grant, or was busy. */
  readonly postponed: Ask[] = [];

  /** Answers and pieces of policy, as an agent must get them in the order in which they were decided. */
  private outbox: (Answer[] | ToAgent)[] = [];
  /** The last other process that asked for this agent's name. */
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

  /** Empties the outbox, and gives the function that sends what was in it. */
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
