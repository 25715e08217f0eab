import { deflateRawSync } from 'node:zlib';
import { makePolicy, shortDigest, type Settings } from '../../master/policy/policy.js';
import { parseRules } from '../../rules/parse.js';
import { runAtOnce } from '../../shared/steps.js';
import { addToParts } from '../../shared/wire/policy.js';

/** What a master would make of a rules file with this text. */
export function policyFrom(text: string, settings: Settings) {
  const rules = runAtOnce(parseRules(text, 'rules.txt', settings.wildcardScope));
  const parts: string[] = [];
  addToParts(parts, deflateRawSync(text).toString('base64'));
  return makePolicy({ rules, rulesDigest: shortDigest(text), parts }, settings);
}
