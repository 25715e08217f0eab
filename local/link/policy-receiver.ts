import type { Logger } from 'pino';
import { parseRules } from '../../rules/parse.js';
import type { RuleSet } from '../../rules/rule-set.js';
import type { Clock } from '../../shared/clock.js';
import { messageOf } from '../../shared/failure.js';
import { runAtOnce, runInTurns, type Steps } from '../../shared/steps.js';
import { scopeOfDigest } from '../../shared/wildcard-scope.js';
import type { PolicyHeader } from '../../shared/wire/agent.js';
import { rulesTextOf, type PackedPolicy } from '../../shared/wire/policy.js';

export interface AgentPolicy {
  readonly header: PolicyHeader;
  readonly rules: RuleSet;
}

function* unpack(packed: PackedPolicy, check: (header: PolicyHeader) => void): Steps<AgentPolicy> {
  const { header } = packed;
  check(header);
  const rules = yield* parseRules(
    rulesTextOf(packed),
    "the master's rules",
    scopeOfDigest(header.digest),
  );
  return { header, rules };
}

/** The receiver puts a policy together from its messages, and parses it without holding up requests. */
export class PolicyReceiver {
  /** Several masters may be sending at once, each on its own link. */
  private readonly arriving = new WeakMap<object, { header: PolicyHeader; parts: string[] }>();
  /** Only the newest matters, so there is no queue. */
  private next: PackedPolicy | undefined;
  private parsing = false;
  /** This is the digest of the newest whole policy, which may still be in the parser. */
  digest: string | null = null;

  constructor(
    private readonly clock: Clock,
    private readonly log: Logger,
    /** It throws if the policy can't be used. */
    private readonly check: (header: PolicyHeader) => void,
    private readonly install: (policy: AgentPolicy, packed: PackedPolicy) => void,
  ) {}

  restore(saved: PackedPolicy): AgentPolicy | undefined {
    try {
      const policy = runAtOnce(unpack(saved, this.check));
      this.digest = saved.header.digest;
      return policy;
    } catch (error) {
      this.log.error(`the saved rules are unusable; waiting for the master: ${messageOf(error)}`);
      return undefined;
    }
  }

  begin(link: object, header: PolicyHeader): void {
    this.arriving.set(link, { header, parts: [] });
  }

  addPart(link: object, data: string): void {
    const arriving = this.arriving.get(link);
    if (!arriving) throw new Error('a part of a policy that was not announced');
    if (arriving.parts.push(data) < arriving.header.parts) return;
    this.arriving.delete(link);
    if (arriving.header.digest === this.digest) return;
    this.next = arriving;
    this.digest = arriving.header.digest;
    this.parseNext();
  }

  private parseNext(): void {
    const packed = this.next;
    if (this.parsing || !packed) return;
    this.next = undefined;
    this.parsing = true;
    const ended = (): void => {
      this.parsing = false;
      this.parseNext();
    };
    const parsed = (policy: AgentPolicy): void => {
      this.install(policy, packed);
      ended();
    };
    runInTurns(this.clock, unpack(packed, this.check), parsed, (error) => {
      this.log.error(`cannot use the master's rules; is it a newer release? ${messageOf(error)}`);
      ended();
    });
  }
}
