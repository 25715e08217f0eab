import type { VNode } from 'preact';
import { AdjustButtons } from '../adjust/buttons.js';
import { gaugesOf, type Counter } from '../data/limits.js';
import { LimitBar } from '../parts/quota-bar.js';

export function CounterLimits({ counter }: { counter: Counter }): VNode {
  const whose = counter.uid === null ? 'All users together' : 'This user';
  return (
    <div class="counter" role="group" aria-label={whose}>
      <header>
        <h3>{whose}</h3>
        <AdjustButtons counter={counter} />
      </header>
      {gaugesOf(counter).map((gauge) => (
        <LimitBar gauge={gauge} />
      ))}
    </div>
  );
}
