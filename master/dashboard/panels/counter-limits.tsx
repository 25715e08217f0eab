import type { VNode } from 'preact';
import { formatBytes } from '../../../shared/bytes.js';
import { AdjustButtons } from '../adjust/buttons.js';
import { gaugesOf, isSpent, WINDOW_TITLES, type Counter, type Gauge } from '../data/limits.js';
import { Badge } from '../parts/layout.js';
import { QuotaBar } from '../parts/quota-bar.js';
import { waitUntil } from '../parts/time.js';

const EFFECTS = { refuse: '', slow: 'slows when spent', shadow: 'shadow rule, refuses nothing' };

export function CounterLimits({ counter }: { counter: Counter }): VNode {
  const whose = counter.uid === null ? 'All users together' : 'This user';
  return (
    <div class="counter" role="group" aria-label={whose}>
      <header>
        <h3>{whose}</h3>
        <AdjustButtons counter={counter} />
      </header>
      {gaugesOf(counter).map((gauge) => (
        <QuotaBar gauge={gauge} label={labelOf(gauge)}>
          {noteOf(gauge)}
        </QuotaBar>
      ))}
    </div>
  );
}

function labelOf(gauge: Gauge): VNode {
  const badge =
    gauge.effect === 'shadow' ? (
      <Badge tone="plain">Reached</Badge>
    ) : (
      <Badge tone="bad">Spent</Badge>
    );
  return (
    <>
      {WINDOW_TITLES[gauge.window]}
      {isSpent(gauge) && badge}
    </>
  );
}

function noteOf({ resets_at, topped_up, effect }: Gauge): string {
  const facts = [
    `Resets ${waitUntil(resets_at)}`,
    topped_up && `includes ${formatBytes(topped_up)} of top-ups`,
    effect && EFFECTS[effect],
  ];
  return facts.filter(Boolean).join(' · ');
}
