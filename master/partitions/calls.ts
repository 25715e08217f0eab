import type { Logger } from 'pino';
import { Failure, messageOf } from '../../shared/failure.js';
import type { Heartbeat, Message } from '../storage/masters-table.js';

/** While this many calls wait for their answers, further ones fail at once. */
export const MAX_OPEN_CALLS = 1000;

/** Heartbeats hurry this many times after a message. A slower answer comes at their usual pace. */
const HURRIED_BEATS = 20;

/** A handler may be given one call twice, and must then have the same effect. */
export type Handler = (
  input: never,
  answer: (result?: unknown) => void,
  fail: (error: string) => void,
) => void;
export type Outcome = { result: unknown } | { error: string };

type Body = { name: string; input: unknown } | ({ answers: number } & Outcome);

/** Masters call each other through the database, with their heartbeats. Inputs and results are JSON. */
export class Calls {
  readonly handlers = new Map<string, Handler>();

  private seq = 0;
  private beatsSinceSending = 0;
  private sends: Message[] = [];
  private received: Message[] = [];
  private readonly open = new Map<
    number,
    { recipient: string; done: (outcome: Outcome) => void }
  >();

  constructor(
    private readonly self: string,
    private readonly log: Logger,
    /** This is called when there is something to send. */
    private readonly hurry: () => void,
  ) {}

  get busy(): boolean {
    return this.sends.length > 0 || (this.open.size > 0 && this.beatsSinceSending < HURRIED_BEATS);
  }

  /** The call fails when its recipient is fenced or leaves, and may have had its effect even so. */
  call(recipient: string, name: string, input: unknown, done: (outcome: Outcome) => void): void {
    if (this.open.size >= MAX_OPEN_CALLS)
      return done({ error: 'too many calls to other masters are open' });
    this.open.set(this.post(recipient, { name, input }), { recipient, done });
  }

  takeOutput(): Pick<Heartbeat, 'sends' | 'received'> {
    const received = this.received.map(({ sender, seq }) => ({ sender, seq }));
    const { sends } = this;
    this.beatsSinceSending = sends.length > 0 ? 0 : this.beatsSinceSending + 1;
    this.sends = [];
    this.received = [];
    return { sends, received };
  }

  receive(inbox: readonly Message[], live: ReadonlySet<string>): void {
    for (const message of inbox) {
      this.received.push(message);
      const body = JSON.parse(message.body) as Body;
      if ('answers' in body) this.finish(body.answers, body);
      else this.handle(message, body);
    }
    for (const [seq, { recipient }] of this.open) {
      if (!live.has(recipient)) this.finish(seq, { error: 'the master that was asked has gone' });
    }
  }

  private handle(
    { sender, seq }: Message,
    { name, input }: { name: string; input: unknown },
  ): void {
    const reply = (outcome: Outcome): void => void this.post(sender, { answers: seq, ...outcome });
    try {
      const handler = this.handlers.get(name);
      if (!handler) throw new Failure(`that master's release does not know "${name}"; upgrade it`);
      handler(
        input as never,
        (result = null) => reply({ result }),
        (error) => reply({ error }),
      );
    } catch (error) {
      if (!(error instanceof Failure)) this.log.error({ err: error }, `the call "${name}" failed`);
      reply({ error: messageOf(error) });
    }
  }

  private finish(seq: number, outcome: Outcome): void {
    const call = this.open.get(seq);
    this.open.delete(seq);
    call?.done(outcome);
  }

  private post(recipient: string, body: Body): number {
    this.sends.push({ recipient, sender: this.self, seq: ++this.seq, body: JSON.stringify(body) });
    this.hurry();
    return this.seq;
  }
}
