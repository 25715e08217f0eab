import type { VNode } from 'preact';
import { useState } from 'preact/hooks';
import type { LimitName } from '../../../shared/accounts/counters.js';
import { formatBytes } from '../../../shared/bytes.js';
import { parseSize } from '../../../shared/text/values.js';
import { send } from '../data/api.js';
import { LIMIT_TITLES, suggestedTopup, type Gauge } from '../data/limits.js';
import { Choice, Field } from '../parts/inputs.js';
import { Time } from '../parts/time.js';
import { ChangeForm } from './form.js';

/** The amount may be written as in the rules, or with a space as the dashboard shows sizes. */
function bytesIn(amount: string): number | undefined {
  try {
    const bytes = parseSize(amount.trim().replace(/\s+(?=[a-z]+$)/i, ''));
    return bytes > 0 && bytes < Infinity ? bytes : undefined;
  } catch {
    return undefined;
  }
}

interface Props {
  path: string;
  /** These fields name the counter, where the path does not. */
  counter?: { unit: string; uid: string | null };
  /** These are the limits that can be raised, and `first` is the one that is offered. */
  limits: readonly Gauge[];
  first: LimitName;
}

export function TopupForm({ path, counter, limits, first }: Props): VNode {
  const [window, setWindow] = useState(first);
  const [typed, setTyped] = useState<string>();
  const gauge = limits.find((one) => one.window === window)!;
  const amount = typed ?? formatBytes(suggestedTopup(gauge));
  const bytes = bytesIn(amount);
  const options = Object.fromEntries(limits.map(({ window }) => [window, LIMIT_TITLES[window]]));
  return (
    <ChangeForm
      action={bytes ? `Add ${formatBytes(bytes)}` : 'Add'}
      send={
        bytes ? (body) => send('POST', path, { ...body, ...counter, bytes, window }) : undefined
      }
    >
      {limits.length > 1 && (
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
    </ChangeForm>
  );
}

function Effect({ gauge, bytes }: { gauge: Gauge; bytes: number }): VNode {
  const limit = (gauge.limit ?? 0) + bytes;
  const left = limit - gauge.used;
  return (
    <>
      The {LIMIT_TITLES[gauge.window].toLowerCase()} limit becomes{' '}
      <span class="size">{formatBytes(limit)}</span> until{' '}
      {gauge.resets_at ? <Time at={gauge.resets_at} /> : 'the term ends'},{' '}
      {left > 0 ? (
        <span class="size">with {formatBytes(left)} left.</span>
      ) : (
        <b class="bad">and is still spent.</b>
      )}
    </>
  );
}
