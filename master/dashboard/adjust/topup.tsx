import type { VNode } from 'preact';
import { useState } from 'preact/hooks';
import { formatBytes } from '../../../shared/bytes.js';
import { parseSize } from '../../../shared/text/values.js';
import { post } from '../data/api.js';
import {
  gaugeOf,
  limitedWindows,
  suggestedTopup,
  WINDOW_TITLES,
  type Gauge,
} from '../data/limits.js';
import { Choice, Field } from '../parts/inputs.js';
import { Time } from '../parts/time.js';
import { AdjustForm } from './form.js';
import type { CounterChange } from './state.js';

/** The amount may be written as in the rules, or with a space as the dashboard shows sizes. */
function bytesIn(amount: string): number | undefined {
  try {
    const bytes = parseSize(amount.trim().replace(/\s+(?=[a-z]+$)/i, ''));
    return bytes > 0 && bytes < Infinity ? bytes : undefined;
  } catch {
    return undefined;
  }
}

export function TopupForm({ change }: { change: CounterChange }): VNode {
  const [window, setWindow] = useState(change.window);
  const [typed, setTyped] = useState<string>();
  const gauge = gaugeOf(change.counter, window);
  const amount = typed ?? formatBytes(suggestedTopup(gauge));
  const bytes = bytesIn(amount);
  const limited = limitedWindows(change.counter);
  const options = Object.fromEntries(limited.map(({ window }) => [window, WINDOW_TITLES[window]]));
  return (
    <AdjustForm
      change={change}
      action={bytes ? `Add ${formatBytes(bytes)}` : 'Add'}
      send={bytes ? (body) => post('topup', { ...body, bytes, window }) : undefined}
    >
      {limited.length > 1 && (
        <Choice label="Limit to raise" options={options} value={window} onChange={setWindow} />
      )}
      <Field label="Amount" value={amount} onInput={setTyped} autofocus />
      <p class={bytes ? 'muted' : 'bad'} aria-live="polite">
        {bytes ? (
          <Effect gauge={gauge} bytes={bytes} />
        ) : (
          'Write a size above 0, such as 500m or 1.5 GiB.'
        )}
      </p>
    </AdjustForm>
  );
}

function Effect({ gauge, bytes }: { gauge: Gauge; bytes: number }): VNode {
  const limit = (gauge.limit ?? 0) + bytes;
  const left = limit - gauge.used;
  return (
    <>
      The {WINDOW_TITLES[gauge.window].toLowerCase()} limit becomes{' '}
      <span class="size">{formatBytes(limit)}</span> until <Time at={gauge.resets_at} />,{' '}
      {left > 0 ? (
        <span class="size">with {formatBytes(left)} left.</span>
      ) : (
        <b class="bad">and is still spent.</b>
      )}
    </>
  );
}
