import { Agent, get, type IncomingMessage } from 'node:http';
import { json } from 'node:stream/consumers';
import { setTimeout as pause } from 'node:timers/promises';
import type { AgentConfig } from '../../../shared/config/types.js';
import type { Stamp } from '../stamp.js';

/** A request waits this long for an agent that is restarting. */
const RECONNECT_MS = 2000;
/** A request waits this long for its answer, which a zone's `burst` may hold back. */
const ANSWER_TIMEOUT_MS = 30_000;
const RETRY_MS = 100;
/** This is shorter than the API's timeout, so that this side is the one that hangs up. */
const IDLE_TIMEOUT_MS = 60_000;

/** This tells the agent that the request's usage will come from Squid's log. */
export const HELPER_USER_AGENT = 'weir-squid-helper';

/** `ends` names the client's connection, for `live_cut`. */
export type Question = Stamp & { readonly ends?: string; readonly address?: string };

export interface CheckResult {
  readonly status: number;
  readonly message?: string;
  readonly retryAfter?: string;
}

/** A timeout is a refusal, or a client could make Squid fail open by filling a burst's queue. */
const NO_ANSWER: CheckResult = {
  status: 503,
  message: 'The quota check timed out.',
  retryAfter: '1',
};

export class AgentClient {
  private readonly pool = new Agent({ keepAlive: true, timeout: IDLE_TIMEOUT_MS });

  constructor(private readonly api: AgentConfig['api']) {}

  /** It rejects when the agent is down. A repeated try counts once, because it has the same id. */
  async check(request: Question): Promise<CheckResult> {
    const giveUpMs = performance.now() + RECONNECT_MS;
    const signal = AbortSignal.timeout(ANSWER_TIMEOUT_MS);
    for (;;) {
      try {
        return await answerOf(await this.send(request, signal));
      } catch (error) {
        if (signal.aborted) return NO_ANSWER;
        if (performance.now() > giveUpMs) throw error;
        await pause(RETRY_MS);
      }
    }
  }

  close(): void {
    this.pool.destroy();
  }

  private send(
    { id, uid, dst, ends, address = '' }: Question,
    signal: AbortSignal,
  ): Promise<IncomingMessage> {
    const { api, pool } = this;
    const query = `id=${id}&uid=${encodeURIComponent(uid)}&dst=${encodeURIComponent(dst)}&address=${encodeURIComponent(address)}`;
    const options = {
      ...('path' in api ? { socketPath: api.path } : api),
      path: `/check?${query}${ends ? `&ends=${encodeURIComponent(ends)}` : ''}`,
      headers: { accept: 'application/json', 'user-agent': HELPER_USER_AGENT },
      agent: pool,
      signal,
    };
    return new Promise((resolve, reject) => get(options, resolve).on('error', reject));
  }
}

async function answerOf(response: IncomingMessage): Promise<CheckResult> {
  const page = (await json(response).catch(() => undefined)) as { message?: string } | undefined;
  const { statusCode, headers } = response;
  return { status: statusCode!, message: page?.message, retryAfter: headers['retry-after'] };
}
