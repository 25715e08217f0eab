import { formatBytes } from '../shared/bytes.js';
import { WINDOWS } from '../shared/calendar.js';
import { type Steps, StepCounter } from '../shared/steps.js';
import { counted, shown } from '../shared/text/words.js';
import { NO_ZONE } from '../shared/zone.js';
import { levelOf } from './levels.js';
import { findLiftedLimits } from './lifted-limits.js';
import { findOverlaps } from './overlaps.js';
import type { RuleSet } from './rule-set.js';
import type { Body, LimitBytes } from './rule.js';

/** A smaller limit that is written without a unit was more likely meant in megabytes or gigabytes. */
const LEAST_PLAIN_BYTES = 1_000_000;

export function* lintRules(ruleSet: RuleSet, definedZones?: ReadonlySet<number>): Steps<string[]> {
  const warnings = ruleSet.warnings.copy();
  const step = new StepCounter();
  const seenBodies = new Set<Body>();
  const seenZones = new Set([NO_ZONE]);
  for (let place = 0; place < ruleSet.size; place++) {
    if (step.due()) yield;
    const rule = ruleSet.rules.at(place);
    const { uid, body } = rule;
    const uidWarning = uid && warningAboutUid(uid);
    if (uidWarning) warnings.add(rule, uidWarning);
    // One plan that many users share is worth one warning.
    if (seenBodies.has(body)) continue;
    seenBodies.add(body);
    for (const warning of warningsAboutBody(body)) warnings.add(rule, warning);
    for (const zone of [body.zone, body.exhaustedZone ?? NO_ZONE]) {
      if (!definedZones || definedZones.has(zone) || seenZones.has(zone)) continue;
      seenZones.add(zone);
      warnings.add(
        rule,
        `zone ${zone} is not in the master's config; an agent that does not define it either answers 500`,
      );
    }
  }
  const site = yield* levelOf(ruleSet.rules.siteRules, ruleSet, step);
  yield* findLiftedLimits({ ruleSet, site, warnings, step });
  yield* findOverlaps({ ruleSet, site, warnings, step });
  return warnings.lines();
}

function warningAboutUid(uid: string): string | undefined {
  if (/^[\w.@-]+$/.test(uid)) return undefined;
  if (uid.includes('*')) return `the UID ${shown(uid)} names one user: only a lone * is a wildcard`;
  if (uid !== uid.trim()) return `the UID ${shown(uid)} begins or ends with white space`;
  if (/^[\d.]+\/\d\d?$/.test(uid))
    return `the UID ${shown(uid)} names one user, not a range of addresses`;
  if (/[,;]$/.test(uid))
    return `the UID ${shown(uid)} includes its last character; only spaces separate words`;
  if (/^[\u2010-\u2015\u2212]1$/.test(uid))
    return `the UID ${shown(uid)} has a typographic dash; no user is -1`;
  if (uid !== uid.normalize()) {
    return `the UID ${shown(uid)} has accents saved apart from their letters (NFD), and matches only a UID that is sent that way`;
  }
  return undefined;
}

function* warningsAboutBody(body: Body): Generator<string> {
  const plain = writtenLimits(body).find(
    (text) => /^\d+$/.test(text) && Number(text) > 0 && Number(text) < LEAST_PLAIN_BYTES,
  );
  if (plain) {
    yield `a limit of ${plain} is ${counted(Number(plain), 'byte')}; add a unit, as in ${plain}m or ${plain}g, or write ${plain}b if bytes are meant`;
  }
  if (body.user) yield* warningsAboutLimits(body.user, '');
  if (body.total) yield* warningsAboutLimits(body.total, 'total ');
  for (const window of WINDOWS) {
    const [user, total] = [body.user?.[window] ?? Infinity, body.total?.[window] ?? Infinity];
    if (user !== Infinity && user > total) {
      yield `one user's ${window} limit (${formatBytes(user)}) is above the total (${formatBytes(total)}); each user's limits come first`;
    }
  }
  if (body.exhaustedZone === undefined) return;
  if (body.shadow) yield 'exhausted= does nothing while shadow=on';
  const limits = [body.user, body.total].flatMap((each) => Object.values(each ?? {}));
  if (!limits.some(Number.isFinite)) {
    yield 'exhausted= does nothing, as this rule has no limit';
  }
}

/** The limits follow the type, the zone and any idle time. */
function writtenLimits({ text, idleMs }: Body): string[] {
  return text.split(' ').slice(idleMs === undefined ? 2 : 3);
}

function* warningsAboutLimits(limits: LimitBytes, kind: string): Generator<string> {
  for (const [i, window] of WINDOWS.entries()) {
    const bytes = limits[window];
    if (bytes === 0)
      yield `a ${kind}${window} limit of 0 lets no byte through; write - for no limit`;
    const longer = WINDOWS.slice(0, i).findLast(
      (other) => limits[other] > 0 && limits[other] < bytes,
    );
    if (longer && bytes !== Infinity) {
      yield `the ${kind}${window} limit (${formatBytes(bytes)}) is above its ${longer} (${formatBytes(limits[longer])}); the order is month, day, quarter`;
    }
  }
}
