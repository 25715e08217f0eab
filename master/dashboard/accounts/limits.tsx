import type { VNode } from 'preact';
import type { AccountAnswer } from '../../admin/answers.js';
import { LimitBar } from '../parts/quota-bar.js';
import { gaugesOf } from './facts.js';

export function AccountLimits({ account }: { account: AccountAnswer }): VNode {
  return (
    <div class="counter">
      {gaugesOf(account).map((gauge) => (
        <LimitBar key={gauge.window} gauge={gauge} />
      ))}
    </div>
  );
}
