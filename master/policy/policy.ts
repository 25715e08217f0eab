import { createHash } from 'node:crypto';
import type { RuleSet } from '../../rules/rule-set.js';
import { withScope, type WildcardScope } from '../../shared/wildcard-scope.js';
import type { ToAgent } from '../../shared/wire/agent.js';
import type { Count, Zone } from '../../shared/zone.js';

export interface Settings {
  readonly timezone: string;
  readonly count: Count;
  readonly zones: readonly Zone[];
  readonly wildcardScope?: WildcardScope;
  readonly accountsRequired?: boolean;
}

/** A policy is what a master enforces, with the messages that give it to an agent. */
export interface Policy extends Settings {
  readonly rules: RuleSet;
  /** This digest covers the text of the rules alone. */
  readonly rulesDigest: string;
  /** This digest covers the rules and the settings. */
  readonly digest: string;
  /** The messages are frozen, so that the link encodes each once for all agents. */
  readonly messages: readonly ToAgent[];
}

/** People compare digests by eye, so only the first 8 bytes of the SHA-256 are kept. */
export function shorten(hash: Buffer): string {
  return hash.toString('hex', 0, 8);
}

export function shortDigest(text: string): string {
  return shorten(createHash('sha256').update(text).digest());
}

export function makePolicy(
  source: { rules: RuleSet; rulesDigest: string; parts: readonly string[] },
  { timezone, count, zones, wildcardScope, accountsRequired }: Settings,
): Policy {
  const { rules, rulesDigest, parts } = source;
  const hash = shortDigest(JSON.stringify([rulesDigest, timezone, count, zones]));
  const digest = withScope(hash, wildcardScope);
  const messages: ToAgent[] = [
    { type: 'policy', digest, timezone, count, zones: [...zones], parts: parts.length },
    ...parts.map((data) => ({ type: 'policy-part' as const, data })),
  ];
  messages.forEach((message) => Object.freeze(message));
  return {
    rules,
    rulesDigest,
    digest,
    messages,
    timezone,
    count,
    zones,
    wildcardScope,
    accountsRequired,
  };
}
