import { inflateRawSync } from 'node:zlib';
import { KIB, MIB } from '../bytes.js';
import { POLICY_PART_LENGTH, type PolicyHeader } from './agent.js';

/** This leaves room for the largest rules file, even one that was saved in UTF-16. */
const MAX_RULES_BYTES = 96 * MIB;

/** A grant may have to wait behind a part, so parts are small as far as their number allows. */
const SMALL_PART_LENGTH = 64 * KIB;
const SMALL_PARTS = 128;

/** A policy travels to an agent in this form, and the agent saves it so. */
export interface PackedPolicy {
  readonly header: PolicyHeader;
  readonly parts: readonly string[];
}

export function addToParts(parts: string[], data: string): void {
  for (let rest = data; rest !== '';) {
    const length = parts.length <= SMALL_PARTS ? SMALL_PART_LENGTH : POLICY_PART_LENGTH;
    const room = length - (parts.at(-1)?.length ?? length);
    if (room === 0) parts.push('');
    parts[parts.length - 1] += rest.slice(0, room);
    rest = rest.slice(room);
  }
}

/** The text is in UTF-8. */
export function rulesTextOf({ parts }: PackedPolicy): Buffer {
  const deflated = Buffer.from(parts.join(''), 'base64');
  return inflateRawSync(deflated, { maxOutputLength: MAX_RULES_BYTES });
}
