import { StepCounter, type Steps } from '../shared/steps.js';
import { Problems } from '../shared/text/problems.js';
import { shown } from '../shared/text/words.js';
import type { WildcardScope } from '../shared/wildcard-scope.js';
import { ANY } from './dst.js';
import type { RuleSet } from './rule-set.js';
import type { Rule } from './rule.js';

const FILE_TYPE = /^\*\.(iso|img|exe|msi|dmg|apk|deb|rpm|gz|xz|rar|7z|mp[34]|mkv|avi|pdf|torrent)$/;

/**
 * This warns of the first rule whose leading `*` does not suit `wildcard_scope`, which is undefined when
 * the config does not choose one. `hasPaths` says that some front end is known to pass paths.
 */
export function* lintWildcards(
  ruleSet: RuleSet,
  scope: WildcardScope | undefined,
  hasPaths = false,
): Steps<string[]> {
  if (scope === 'dst') return [];
  const step = new StepCounter();
  let allowing: Rule | undefined;
  let limiting: Rule | undefined;
  let fileType: Rule | undefined;
  for (let place = 0; place < ruleSet.size; place++) {
    if (step.due()) yield;
    const rule = ruleSet.rules.at(place);
    hasPaths ||= rule.dst.includes('/');
    if (rule.dst === ANY || !rule.dst.startsWith('*')) continue;
    if (FILE_TYPE.test(rule.dst)) fileType ??= rule;
    if (rule.body.type === 'ALLOW') allowing ??= rule;
    // A client gains nothing by making a DENY match, but may by choosing its unit or its zone.
    else if (rule.body.type !== 'DENY') limiting ??= rule;
  }
  const warnings = new Problems(ruleSet.warnings.file, 'warning');
  const exposed = allowing ?? (hasPaths ? limiting : undefined);
  if (scope === undefined && exposed) {
    warnings.add(
      exposed,
      `where DSTs have paths, a client can match ${shown(exposed.dst)} on any site by its choice of path; ` +
        "add wildcard_scope host to the master's config, or wildcard_scope dst if that is meant",
    );
  } else if (scope === 'host' && fileType) {
    warnings.add(
      fileType,
      `with wildcard_scope host, ${shown(fileType.dst)} matches hosts only, and no file name in a path`,
    );
  }
  return warnings.lines();
}
