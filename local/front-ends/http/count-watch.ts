import type { FrontEndContext } from '../front-end.js';
import type { Client } from '../relay/client.js';
import { headerValue } from './identity.js';

/** A printed config fills this header in if the same request was also admitted beside the agent. */
export const COUNTED_HEADER = 'X-Weir-Counted';
export const COUNTED = COUNTED_HEADER.toLowerCase();

/** A warning is withdrawn when its cause has not been seen for this long. */
const QUIET_MS = 10 * 60_000;

const FAULTS = {
  front:
    'bytes count twice, because the proxy in front also logs them for the agent. Remove the lines that were printed without --in-path',
  behind:
    "bytes count twice, because the upstream is under Weir's quotas too. Meter in one of the two places",
  redirect:
    'the site answers with X-Accel-Redirect, so nginx sends files that are not counted. Make an nginx server that follows the redirect the upstream',
};

type Fault = keyof typeof FAULTS;

/** This warns the operator when a proxy's headers show that bytes count twice, or go round it. */
export class CountWatch {
  private readonly withdrawals = new Map<Fault, NodeJS.Timeout>();

  constructor(
    private readonly proxyName: string,
    private readonly context: FrontEndContext,
  ) {}

  /** For a value that it lacks, Squid sends a dash and Caddy a placeholder in braces. */
  request(headers: readonly string[], client: Client): void {
    const mark = headerValue(headers, COUNTED);
    if (mark && client.mayBeProxy && /^\w/.test(mark)) this.raise('front');
  }

  /** Only the operator's own site may be given here, or any server could raise a warning. */
  readonly response = (headers: readonly string[]): void => {
    const policy = headerValue(headers, 'ratelimit-policy');
    if (policy && /^"\w+-\w+";q=\d+;qu="content-bytes"/.test(policy)) this.raise('behind');
    if (headerValue(headers, 'x-weir-stamp')) this.raise('behind');
    if (headerValue(headers, 'x-accel-redirect')) this.raise('redirect');
  };

  async close(): Promise<void> {
    for (const timer of this.withdrawals.values()) clearTimeout(timer);
  }

  private raise(fault: Fault): void {
    if (this.withdrawals.get(fault)?.refresh()) return;
    const { gate, log } = this.context;
    const key = `${this.proxyName} ${fault}`;
    const sentence = `${this.proxyName}: ${FAULTS[fault]}.`;
    gate.setWarning(key, sentence);
    log.warn(sentence);
    const withdraw = (): void => {
      this.withdrawals.delete(fault);
      gate.setWarning(key, undefined);
    };
    this.withdrawals.set(fault, setTimeout(withdraw, QUIET_MS).unref());
  }
}
