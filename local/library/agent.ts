import type { IncomingMessage } from 'node:http';
import type { Registry } from 'prom-client';
import { flushed } from '../front-ends/front-end.js';
import type { Gate, Pass, Refusal } from '../gate.js';
import { OpenRequests } from './open-requests.js';
import {
  CutError,
  type Agent,
  type Consumed,
  type Middleware,
  type MiddlewareOptions,
  type Request,
  type Transfer,
  type Usage,
} from './api.js';
import { checkedCount, checkedRequest } from './arguments.js';
import { createMiddleware } from './http/middleware.js';

const DRAIN_MS = 5000;
const PAID: Consumed = Object.freeze({ ok: true });
const PAID_AT_ONCE = Promise.resolve(PAID);

interface Core {
  readonly gate: Gate;
  readonly metrics: Registry;
  stop(): Promise<void>;
}

/** Gives an application the agent's gate as promises, and checks every argument. */
export class EmbeddedAgent implements Agent {
  private readonly requests: OpenRequests;
  private closed: Promise<void> | undefined;
  private stopping = false;

  constructor(private readonly core: Core) {
    this.requests = new OpenRequests(core.gate);
  }

  get ready(): boolean {
    return this.core.gate.ready && !this.closed;
  }

  admit(request: Request, options?: { signal?: AbortSignal }): Promise<Transfer | Refusal> {
    const signal = options?.signal;
    if (!signal)
      return new Promise((resolve) => this.requests.admit(checkedRequest(request), resolve));
    return new Promise((resolve, reject) => {
      signal.throwIfAborted();
      const abort = (): void => {
        withdraw?.();
        reject(signal.reason);
      };
      const withdraw = this.requests.admit(checkedRequest(request), (outcome) => {
        signal.removeEventListener('abort', abort);
        resolve(outcome);
      });
      if (withdraw) signal.addEventListener('abort', abort, { once: true });
    });
  }

  // This method is not `async`, because that would allocate a promise for each request.
  consume(usage: Usage): Promise<Consumed> {
    try {
      const { uid, dst } = checkedRequest(usage);
      const down = checkedCount('down', usage.down ?? 0);
      const up = checkedCount('up', usage.up ?? 0);
      if (!this.closed && this.core.gate.consume(uid, dst, down, up)) return PAID_AT_ONCE;
      return consumeThrough(this.admit(usage), { down, up });
    } catch (error) {
      return Promise.reject(error);
    }
  }

  check(request: Request): Promise<Pass | Refusal> {
    return new Promise((resolve) => {
      const probe = { ...checkedRequest(request), probe: true };
      this.requests.admit(probe, (outcome) => {
        if (!outcome.ok) return resolve(outcome);
        const { uid, account, units, zone } = outcome;
        const standings = outcome.standings();
        outcome.finish();
        resolve({ ok: true, uid, account, units, zone, standings: () => standings });
      });
    });
  }

  async charge(usage: Usage): Promise<void> {
    const { gate } = this.core;
    if (this.stopping) throw new Error('The agent is closed, and can count nothing more.');
    gate.charge({
      ...checkedRequest(usage),
      down: checkedCount('down', usage.down ?? 0),
      up: checkedCount('up', usage.up ?? 0),
    });
    await flushed(gate);
  }

  middleware<In extends IncomingMessage>(options: MiddlewareOptions<In> = {}): Middleware<In> {
    return createMiddleware(this.requests, options);
  }

  metrics(): Promise<string> {
    return this.core.metrics.metrics();
  }

  async close({ drainMs = DRAIN_MS } = {}): Promise<void> {
    this.closed ??= this.requests.close(checkedCount('drainMs', drainMs)).then(() => {
      this.stopping = true;
      return this.core.stop();
    });
    await this.closed;
  }
}

/** Takes all of a request's bytes through a transfer, however long that has to wait. */
async function consumeThrough(
  admission: Promise<Transfer | Refusal>,
  wanted: { readonly down: number; readonly up: number },
): Promise<Consumed> {
  const taken = { down: 0, up: 0 };
  const transfer = await admission;
  if (!transfer.ok) return { ...transfer, ...taken };
  try {
    for (const direction of ['up', 'down'] as const) {
      while (taken[direction] < wanted[direction]) {
        taken[direction] += await transfer.take(direction, wanted[direction] - taken[direction]);
      }
    }
    return PAID;
  } catch (error) {
    if (error instanceof CutError) return { ...error.refusal, ...taken };
    throw error;
  } finally {
    transfer.finish();
  }
}
