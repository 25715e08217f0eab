import { PartitionSet } from '../../shared/partitions.js';
import type { Report } from '../../shared/wire/fields.js';
import { partOf } from '../../shared/report-parts.js';
import { runOfPart, type EntrySet } from '../storage/entry-set.js';

/**
 * A report counts once in each partition, whichever masters its parts went to. So the entry of a part
 * names its partitions in its run, and leaves out the rows of those that have had the report before.
 * The result is undefined where no partition is left.
 */
export function unappliedPart(
  report: Report,
  owned: PartitionSet,
  applied: EntrySet,
): Report | undefined {
  const { run, seq } = report;
  if (applied.has(run, seq)) return undefined;
  let due = owned;
  for (const part of applied.partsOf(run)) {
    if (applied.has(runOfPart(run, part), seq) && part.overlaps(due)) due = due.without(part);
  }
  if (due.size === 0) return undefined;
  const rest = due === owned ? report : partOf(report, due);
  return owned.isAll ? rest : { ...rest, run: runOfPart(run, owned) };
}
