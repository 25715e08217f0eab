import type { Logger } from 'pino';
import * as v from 'valibot';
import type { Opener, Receiver } from './channel.js';
import { type Connection, shorten } from './connection.js';
import { LinkFault } from './fault.js';

/** An issue quotes what was received, which may be megabytes. */
const MAX_ISSUE_BYTES = 200;
const ACCOUNTS_EXPOSED =
  'accounts are not sent over a plain link: upgrade the server of 0.2.0, or set secret_file on both';

export type Schema<Message> = v.GenericSchema<unknown, Message>;

const encoded = new WeakMap<object, Buffer>();

/** A frozen message is encoded once, however many links it goes to and waits in. */
export function encode(message: unknown): Buffer {
  const reusable = typeof message === 'object' && message !== null && Object.isFrozen(message);
  const text = (reusable && encoded.get(message)) || Buffer.from(JSON.stringify(message));
  if (reusable) encoded.set(message, text);
  return text;
}

export function decode<Message>(schema: Schema<Message>, text: string): Message {
  let value: unknown;
  try {
    value = JSON.parse(text);
  } catch {
    throw new LinkFault('a message is not JSON');
  }
  const result = v.safeParse(schema, value, { abortEarly: true });
  if (result.success) return result.output;
  const [issue] = result.issues;
  const path = v.getDotPath(issue);
  const cause = `a message is invalid${path ? ` at ${path}` : ''}: ${issue.message}`;
  throw new LinkFault(shorten(cause, MAX_ISSUE_BYTES));
}

interface Attachment<Out> {
  readonly log: Logger | undefined;
  readonly exposed: boolean;
  /** An exposed link ends rather than carry such a message. */
  readonly holdsAccounts?: ((message: Out) => boolean) | undefined;
}

export function attach<In, Out>(
  connection: Connection,
  schema: Schema<In>,
  open: Opener<In, Out>,
  { log, exposed, holdsAccounts }: Attachment<Out>,
): void {
  // The receiver stays unset if `open` throws.
  let receiver: Receiver<In> | undefined = undefined;
  connection.trust({
    text: (text) => receiver?.message(decode(schema, text)),
    ended(reason, fault) {
      if (fault instanceof LinkFault) log?.warn(`closed a link: ${reason}`);
      else if (fault !== undefined) log?.error({ err: fault }, `closed a link: ${reason}`);
      try {
        receiver?.closed(reason);
      } catch (err) {
        if (!log) throw err;
        log.error({ err }, 'failed to clean up after a link');
      }
    },
  });
  receiver = open({
    exposed,
    send(message) {
      if (exposed && holdsAccounts?.(message)) connection.failLater(ACCOUNTS_EXPOSED);
      else connection.send(encode(message));
    },
    close: (reason) => connection.close(reason),
    pace: (heartbeatMs) => connection.pace(heartbeatMs),
  });
}
