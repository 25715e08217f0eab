import type { Cancel } from '../clock.js';

/** A channel sends on an authenticated link. Messages arrive in order, or the link closes. */
export interface Channel<Out> {
  /** The link is plain and leaves loopback, so it must carry no hash of a password or a token. */
  readonly exposed?: boolean;
  /** A closed channel drops the message. The caller must not change the message afterwards. */
  send(message: Out): void;
  /** The peer gets what was sent, and the reason. This side's receiver hears nothing more. */
  close(reason: string): void;
  /** Heartbeats go, and are expected, this far apart from now on. The peer must be told the same. */
  pace?(heartbeatMs: number): void;
}

export interface Receiver<In> {
  /** The message is already validated. If this throws, only this link closes. */
  message(message: In): void;
  /** This is called once, when the link ends for any reason but this side's own `close`. */
  closed(reason: string): void;
}

export type Opener<In, Out> = (channel: Channel<Out>) => Receiver<In>;

/** A dial is one attempt. Exactly one of the callbacks runs, later, unless it is cancelled. */
export type Dial<In, Out> = (opened: Opener<In, Out>, failed: (reason: string) => void) => Cancel;

export type Caller =
  | { readonly role: 'agent'; readonly name: string; readonly run: string }
  | { readonly role: 'server'; readonly index: number };
