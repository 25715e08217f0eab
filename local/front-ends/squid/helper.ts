import { createInterface } from 'node:readline';
import type { Readable, Writable } from 'node:stream';
import { resolveDst } from '../../../rules/dst.js';
import { messageOf } from '../../../shared/failure.js';
import { addressOfHop } from '../http/forwarded.js';
import { escapeHighBytes, headerText } from '../http/identity.js';
import { newStamp, TOO_LONG_TO_STAMP } from '../stamp.js';
import type { AgentClient, CheckResult } from './agent-client.js';

export interface HelperOptions {
  readonly agent: Pick<AgentClient, 'check'>;
  readonly fail: 'open' | 'closed';
  /**
   * With this, each annotation's name ends in `_`, or Squid 6 and later would log a warning for
   * every request. A squid.conf that does not ask for it knows only the plain names.
   */
  readonly underscore?: boolean;
  /** With this, each request starts with the two ends of the client's connection. */
  readonly ends?: boolean;
  /** With this, each request starts with the client's address. */
  readonly address?: boolean;
  /** Squid copies the helper's standard error to its cache.log. */
  readonly warn: (message: string) => void;
}

/** For `live_cut`, these four codes come before the serial. */
export const ENDS_TEMPLATE = '%#>a %>p %#la %lp';

const ADMITTED: CheckResult = { status: 204 };
const AGENT_DOWN: CheckResult = {
  status: 503,
  message: 'The quota service is unavailable.',
  retryAfter: '5',
};

/**
 * This speaks Squid's `external_acl_type` protocol. A request is `CHANNEL SERIAL UID HOST`, then
 * perhaps a path. The serial only keeps Squid from merging two requests into one. The promise
 * resolves when the input has ended and every request has its answer.
 */
export async function serveSquid(
  input: Readable,
  output: Writable,
  { agent, fail, underscore, ends: withEnds, address: withAddress, warn }: HelperOptions,
): Promise<void> {
  const suffix = underscore ? '_' : '';
  let agentIsDown = false;

  async function answer(values: string[]): Promise<string> {
    const address = withEnds || withAddress ? addressOfHop(bytesOf(values[0] ?? '')) : undefined;
    if (withAddress && !withEnds) values.shift();
    const ends = withEnds ? values.splice(0, 4).map(bytesOf).join(',') : undefined;
    const [, uid, host, path] = values;
    if (!uid || !host) return 'BH message="expected CHANNEL SERIAL UID HOST [PATH]"';
    // A tunnel has no path, and Squid then sends a dash or repeats the host.
    const asked = path?.startsWith('/') ? escapeHighBytes(bytesOf(path)) : '';
    const dst = headerText(bytesOf(host)) + asked;
    const stamp = newStamp(headerText(bytesOf(uid)), resolveDst(dst));
    if (!stamp) return refusalReply(TOO_LONG_TO_STAMP, suffix);
    let result: CheckResult;
    try {
      // The agent resolves the path itself, and resolving it twice would undo escapes twice.
      result = await agent.check({ ...stamp, dst, ends, address });
      if (agentIsDown) warn('the agent answers again');
      agentIsDown = false;
    } catch (error) {
      if (!agentIsDown) warn(`cannot reach the agent, and failing ${fail}: ${messageOf(error)}`);
      agentIsDown = true;
      result = fail === 'open' ? ADMITTED : AGENT_DOWN;
    }
    return result.status === 204
      ? `OK weir_stamp${suffix}=${stamp.word}`
      : refusalReply(result, suffix);
  }

  // Squid's `concurrency=` bounds the size of this set.
  const open = new Set<Promise<void>>();
  for await (const line of createInterface({ input })) {
    const [channel, ...values] = line.trim().split(' ');
    if (!channel) continue;
    const replied = answer(values).then((reply) => {
      output.write(`${channel} ${reply}\n`);
      open.delete(replied);
    });
    open.add(replied);
  }
  await Promise.all(open);
}

function refusalReply(
  { status, message = 'The request was refused.', retryAfter }: CheckResult,
  suffix: string,
): string {
  const retry = retryAfter ? ` weir_retry${suffix}=${retryAfter}` : '';
  // The reason goes into an HTTP header, so it must be printable ASCII.
  const reason = encodeURIComponent(message.replace(/[^ -~]/g, '?'));
  return `ERR weir_status${suffix}=${status}${retry} weir_reason${suffix}=${reason}`;
}

function bytesOf(value: string): string {
  return Buffer.from(value)
    .toString('latin1')
    .replace(/%([\da-f]{2})/gi, (_, hex: string) => String.fromCharCode(parseInt(hex, 16)));
}
