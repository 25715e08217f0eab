import { createHash } from 'node:crypto';
import { createDeflateRaw } from 'node:zlib';
import type { Logger } from 'pino';
import { lintWildcards } from '../../rules/lint-wildcards.js';
import { lintRules } from '../../rules/lint.js';
import { parseRules } from '../../rules/parse.js';
import { systemClock } from '../../shared/clock.js';
import { runInTurns, type Steps } from '../../shared/steps.js';
import { readAsUtf8 } from '../../shared/text/read.js';
import { piecesOf } from '../../shared/text/tokenizer.js';
import { addToParts } from '../../shared/wire/policy.js';
import { makePolicy, shorten, type Policy, type Settings } from './policy.js';

function inTurns<Result>(steps: Steps<Result>): Promise<Result> {
  return new Promise((resolve, reject) => runInTurns(systemClock, steps, resolve, reject));
}

function* digestOf(bytes: Buffer): Steps<string> {
  const hash = createHash('sha256');
  for (const piece of piecesOf(bytes)) {
    hash.update(piece);
    yield;
  }
  return shorten(hash.digest());
}

async function partsOf(bytes: Buffer): Promise<string[]> {
  const parts: string[] = [];
  const deflated = createDeflateRaw({ level: 3 }).setEncoding('base64').end(bytes);
  for await (const data of deflated) addToParts(parts, data as string);
  return parts;
}

/** The file is parsed in short steps, so that a large one does not hold up grants. */
export async function loadPolicy(file: string, settings: Settings, log: Logger): Promise<Policy> {
  const bytes = await readAsUtf8(file);
  const rules = await inTurns(parseRules(bytes, file, settings.wildcardScope));
  const zones = new Set(settings.zones.map((zone) => zone.number));
  for (const warning of await inTurns(lintRules(rules, zones))) log.warn(warning);
  for (const line of await inTurns(lintWildcards(rules, settings.wildcardScope))) log.warn(line);
  const rulesDigest = await inTurns(digestOf(bytes));
  return makePolicy({ rules, rulesDigest, parts: await partsOf(bytes) }, settings);
}
