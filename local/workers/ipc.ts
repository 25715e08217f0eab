import { coalesced, systemClock, type Cancel } from '../../shared/clock.js';

/** A set of calls is written as an interface of functions with one argument, all in JSON. */
type Argument<Call> = Call extends (argument: infer Given) => unknown ? Given : never;
type Result<Call> = Call extends (argument: never) => infer Returned ? Returned : never;

/** A handler replies at most once. If it replies later, it may return how to withdraw the call. */
export type Handlers<Calls> = {
  readonly [Name in keyof Calls]: (
    argument: Argument<Calls[Name]>,
    reply: (result: Result<Calls[Name]>) => void,
  ) => Cancel | undefined | void;
};

/** The id is 0 for a call that wants no reply. */
type Frame = [id: number, name: string, value?: unknown];

/** If the other process leaves more calls and replies unread, it is taken to be frozen. */
export const MAX_UNSENT_FRAMES = 100_000;

const REPLY = '=';
const WITHDRAW = '-';

/** This is the part of `process` and of a `ChildProcess` that carries messages. */
export interface Port {
  readonly connected: boolean;
  send?(frames: Frame[], written: (error: Error | null) => void): unknown;
  on(event: 'message', listener: (frames: Frame[]) => void): unknown;
  on(event: 'disconnect', listener: () => void): unknown;
}

/**
 * This carries calls in both directions between two processes, in order. All that is sent in one
 * turn of the event loop goes in one write, so a busy process pays little for each call.
 */
export class Ipc<Served, Called> {
  /** This runs once, if the other process is frozen. Nothing is sent from then on. */
  onOverflow: (() => void) | undefined;

  private readonly asked = new Map<number, (result: never) => void>();
  private readonly serving = new Map<number, Cancel>();
  private readonly flushSoon = coalesced(systemClock, () => this.flush());
  private outbox: Frame[] = [];
  private lastId = 0;
  private unsent = 0;
  private overflowed = false;

  constructor(
    private readonly port: Port,
    private readonly handlers: Handlers<Served>,
  ) {
    port.on('message', (frames) => frames.forEach((frame) => this.receive(frame)));
    port.on('disconnect', () => {
      this.asked.clear();
      for (const withdraw of this.serving.values()) withdraw();
      this.serving.clear();
    });
  }

  notify<Name extends keyof Called & string>(name: Name, argument: Argument<Called[Name]>): void {
    this.send([0, name, argument]);
  }

  /** `done` never runs if the call is withdrawn, or the other process ends first. */
  call<Name extends keyof Called & string>(
    name: Name,
    argument: Argument<Called[Name]>,
    done: (result: Result<Called[Name]>) => void,
  ): Cancel {
    const id = ++this.lastId;
    this.asked.set(id, done);
    this.send([id, name, argument]);
    return () => void (this.asked.delete(id) && this.send([id, WITHDRAW]));
  }

  /** `written` runs once all calls so far have left this process, or never can. */
  flush(written: () => void = () => {}): void {
    const frames = this.outbox;
    this.outbox = [];
    if (frames.length === 0 || !this.port.connected || this.overflowed) return written();
    if (this.unsent >= MAX_UNSENT_FRAMES) {
      this.overflowed = true;
      this.onOverflow?.();
      return written();
    }
    this.unsent += frames.length;
    this.port.send?.(frames, () => {
      this.unsent -= frames.length;
      written();
    });
  }

  private send(frame: Frame): void {
    // JSON would turn an undefined value into null.
    if (frame[2] === undefined) frame.length = 2;
    this.outbox.push(frame);
    this.flushSoon();
  }

  private receive([id, name, value]: Frame): void {
    if (name === REPLY) return take(this.asked, id)?.(value as never);
    if (name === WITHDRAW) return take(this.serving, id)?.();
    let replied = id === 0;
    const withdraw = this.handlers[name as keyof Served](value as never, (result) => {
      if (replied) return;
      replied = true;
      this.serving.delete(id);
      this.send([id, REPLY, result]);
    });
    if (withdraw && !replied) this.serving.set(id, withdraw);
  }
}

function take<Value>(map: Map<number, Value>, id: number): Value | undefined {
  const value = map.get(id);
  map.delete(id);
  return value;
}
