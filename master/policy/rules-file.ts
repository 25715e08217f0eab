import { createHash } from 'node:crypto';
import { createDeflateRaw } from 'node:zlib';
import type { Logger } from 'pino';
import { lintWildcards } from '../../rules/lint-wildcards.js';
import { lintRules } from '../../rules/lint.js';
import { parseRules } from '../../rules/parse.js';
import type { RuleSet } from '../../rules/rule-set.js';
import { systemClock } from '../../shared/clock.js';
import type { MasterConfig } from '../../shared/config/types.js';
import { Failure } from '../../shared/failure.js';
import { runInTurns, StepCounter, type Steps } from '../../shared/steps.js';
import { readAsUtf8 } from '../../shared/text/read.js';
import { piecesOf } from '../../shared/text/tokenizer.js';
import { shown } from '../../shared/text/words.js';
import { addToParts } from '../../shared/wire/policy.js';
import { MAX_UNIT_BYTES } from '../postgres/schema.js';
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

/** PostgreSQL refuses a longer key, and the rollup that held it would be tried again for ever. */
function* checkUnitsFit({ rules }: RuleSet, file: string): Steps<void> {
  const step = new StepCounter();
  for (const unit of [...rules.siteRules.map(({ dst }) => dst), ...rules.ownPatterns]) {
    if (Buffer.byteLength(unit) > MAX_UNIT_BYTES) {
      throw new Failure(
        `${file}: the DST ${shown(unit)} has more than ${MAX_UNIT_BYTES} bytes, which is the limit on PostgreSQL`,
      );
    }
    if (step.due()) yield;
  }
}

/** The file is parsed in short steps, so that a large one does not hold up grants. */
export async function loadPolicy(
  file: string,
  settings: Settings & Pick<MasterConfig, 'stores'>,
  log: Logger,
): Promise<Policy> {
  const bytes = await readAsUtf8(file);
  const rules = await inTurns(parseRules(bytes, file, settings.wildcardScope));
  if (settings.stores) await inTurns(checkUnitsFit(rules, file));
  const zones = new Set(settings.zones.map((zone) => zone.number));
  for (const warning of await inTurns(lintRules(rules, zones))) log.warn(warning);
  for (const line of await inTurns(lintWildcards(rules, settings.wildcardScope))) log.warn(line);
  const rulesDigest = await inTurns(digestOf(bytes));
  return makePolicy({ rules, rulesDigest, parts: await partsOf(bytes) }, settings);
}
