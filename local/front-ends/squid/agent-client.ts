import { Agent, get, type IncomingMessage } from 'node:http';
import { json } from 'node:stream/consumers';
import { setTimeout as pause } from 'node:timers/promises';
import type { AgentConfig } from '../../../shared/config/types.js';
import type { Stamp } from '../stamp.js';

/** How long a request waits for an agent that is restarting. */
const RECONNECT_MS = 2000;
/** How long it waits for an answer, which a zone's `burst` may hold back. */
const ANSWER_TIMEOUT_MS = 30_000;
const RETRY_MS = 100;
/** Shorter than the API's, so that this side is the one that hangs up. */
const IDLE_TIMEOUT_MS = 60_000;

/** Tells the agent that this request's usage will come from Squid's log. */
export const HELPER_USER_AGENT = 'weir-squid-helper';

export interface Answer {
  readonly status: number;
  readonly message?: string;
  readonly retryAfter?: string;
}

/** Not taken for an agent that is down, or a client could fail Squid open by filling a burst. */
const NO_ANSWER: Answer = { status: 503, message: 'The quota check timed out.', retryAfter: '1' };

/** Asks `GET /check` from another process. */
export class AgentClient {
  private readonly pool = new Agent({ keepAlive: true, timeout: IDLE_TIMEOUT_MS });

  constructor(private readonly api: AgentConfig['api']) {}

  /** Rejects when the agent is down. A try that is repeated counts once, by its id. */
  async check(request: Stamp): Promise<Answer> {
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

  private send({ id, uid, dst }: Stamp, signal: AbortSignal): Promise<IncomingMessage> {
    const { api, pool } = this;
    const options = {
      ...('path' in api ? { socketPath: api.path } : api),
      path: `/check?id=${id}&uid=${encodeURIComponent(uid)}&dst=${encodeURIComponent(dst)}`,
      headers: { accept: 'application/json', 'user-agent': HELPER_USER_AGENT },
      agent: pool,
      signal,
    };
    return new Promise((resolve, reject) => get(options, resolve).on('error', reject));
  }
}

async function answerOf(response: IncomingMessage): Promise<Answer> {
  const page = (await json(response).catch(() => undefined)) as { message?: string } | undefined;
  const { statusCode, headers } = response;
  return { status: statusCode!, message: page?.message, retryAfter: headers['retry-after'] };
}
