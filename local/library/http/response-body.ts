import { EventEmitter } from 'node:events';
import type { ServerResponse } from 'node:http';
import type { OpenTransfer } from '../open-transfer.js';
import { MeteredQueue } from '../metered-queue.js';

type Callback = (error?: Error | null) => void;
type Method<Result> = (...values: unknown[]) => Result;

const LISTENER_METHODS = ['on', 'addListener', 'prependListener', 'off', 'removeListener'] as const;

/** Takes over a response's `write` and `end`, so that its body is paid for before it leaves. */
export class ResponseBody {
  /** This is true once Node has the whole response. */
  ended = false;
  private endAsked = false;
  private failure: Error | undefined;
  private readonly queue: MeteredQueue;
  private readonly realWrite: Method<boolean>;
  private readonly realEnd: Method<unknown>;

  constructor(
    private readonly response: ServerResponse,
    transfer: OpenTransfer,
  ) {
    // The socket drains after every piece. Passing that on would let a writer outrun its zone.
    const drains = new EventEmitter();
    this.queue = new MeteredQueue(transfer, 'down', () => this.endAsked || drains.emit('drain'));
    response.on('drain', () => this.queue.drained());
    for (const method of LISTENER_METHODS) {
      const real = response[method] as EventEmitter['on'];
      response[method] = (event: string, listener: (...values: never[]) => void) => {
        if (event === 'drain') drains[method](event, listener as () => void);
        else real.call(response, event, listener as () => void);
        return response;
      };
    }

    this.realWrite = response.write.bind(response) as Method<boolean>;
    this.realEnd = response.end.bind(response) as Method<unknown>;
    response.write = (...values: unknown[]) => this.write(values);
    response.end = (...values: unknown[]) => {
      this.end(values);
      return response;
    };
    Object.defineProperties(response, {
      writableEnded: { configurable: true, get: () => this.endAsked },
      writableNeedDrain: { configurable: true, get: () => !this.endAsked && !this.queue.ready },
    });
  }

  /** Later writes fail quietly, as they do when the client has left. */
  stop(error: Error): void {
    this.failure = error;
    this.queue.close(error);
  }

  private write(values: unknown[]): boolean {
    const { body, callback } = parse(values);
    if (this.ended || !body) return this.realWrite(...values);
    if (this.failure) return refuse(callback, this.failure);
    if (this.endAsked) return refuse(callback, new Error('write after end'));
    this.send(body, callback, (piece) => this.realWrite(piece, callback));
    return this.queue.ready;
  }

  private end(values: unknown[]): void {
    const { response } = this;
    const { body, callback } = parse(values);
    const mistyped = !body && values[0] && values[0] !== callback;
    if (this.ended || mistyped) return void this.realEnd(...values);
    if (this.endAsked) return void (callback && response.once('finish', callback));
    this.endAsked = true;
    if (this.failure) return void refuse(callback, this.failure);
    if (body && this.mayAddLength()) response.setHeader('Content-Length', body.length);
    this.send(body ?? Buffer.alloc(0), callback, (piece) => {
      this.ended = true;
      this.realEnd(piece.length > 0 ? piece : undefined, undefined, callback);
      return true;
    });
  }

  private send(
    body: Uint8Array,
    callback: Callback | undefined,
    sendLast: (piece: Uint8Array) => boolean,
  ): void {
    const { response } = this;
    const bytes = this.hasBody() ? body.length : 0;
    this.queue.add({
      bytes,
      deliver: (start, end) =>
        end < bytes ? this.realWrite(body.subarray(start, end)) : sendLast(body.subarray(start)),
      drop: (error) => refuse(callback, error),
    });
    // The caller expects its first write to fix the head, even when the bytes have to wait.
    if (!response.headersSent && !this.queue.ready) response.writeHead(response.statusCode);
  }

  /** Node drops the body of a HEAD, 204 or 304 response, so it must not be charged. */
  private hasBody(): boolean {
    const { req, statusCode } = this.response;
    return req.method !== 'HEAD' && statusCode !== 204 && statusCode !== 304;
  }

  /** Node measures a body that is given whole to `end`, but will see this one in pieces. */
  private mayAddLength(): boolean {
    const { response } = this;
    const framing = ['content-length', 'transfer-encoding', 'trailer'];
    return !response.headersSent && this.hasBody() && !framing.some((n) => response.hasHeader(n));
  }
}

/** Reads `(chunk?, encoding?, callback?)`. There is no body where the chunk is not bytes or text. */
function parse(values: unknown[]): { body?: Uint8Array; callback?: Callback } {
  const [chunk, encoding] = values;
  const callback = values.find((value) => typeof value === 'function') as Callback | undefined;
  if (typeof chunk !== 'string') {
    return { body: chunk instanceof Uint8Array ? chunk : undefined, callback };
  }
  const named = typeof encoding === 'string' ? (encoding as BufferEncoding) : undefined;
  return { body: Buffer.from(chunk, named), callback };
}

function refuse(callback: Callback | undefined, error: Error): false {
  if (callback) process.nextTick(callback, error);
  return false;
}
