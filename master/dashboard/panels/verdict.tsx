import type { ComponentChildren, VNode } from 'preact';
import { LIMIT_WORDS } from '../../../shared/text/words.js';
import type {
  CounterDetail,
  LimitDetail,
  LiveExplanation,
  UserReport,
  Verdict,
} from '../../admin/answers.js';
import { AdjustButtons } from '../adjust/buttons.js';
import { WINDOW_TITLES } from '../data/limits.js';
import { linkTo } from '../data/navigation.js';
import type { Tone } from '../parts/layout.js';
import { SiteName } from '../parts/names.js';
import { usedOf } from '../parts/quota-bar.js';
import { Time, waitUntil } from '../parts/time.js';
import { visible } from '../text/words.js';

const TONES: Record<Verdict['state'], Tone> = {
  ok: 'good',
  slowed: 'warn',
  blocked: 'bad',
  denied: 'bad',
};

/** The box says why a user is blocked, and puts the remedy beside each cause. */
export function VerdictBox(props: {
  verdict: UserReport | LiveExplanation;
  whenOk: ComponentChildren;
}): VNode {
  const { state, uncertain, summary, causes, denials, counters, account } = props.verdict;
  const spent = Object.keys(LIMIT_WORDS).flatMap((effect) =>
    counters.flatMap((counter) =>
      counter.limits
        .filter((limit) => limit.spent && limit.effect === effect)
        .map((limit) => ({ counter, limit })),
    ),
  );
  // Rules and limits are drawn from their own fields, with a remedy beside each.
  const others = causes.filter(({ kind }) => kind !== 'rule' && kind !== 'limit');
  return (
    <section class={`verdict ${uncertain ? 'warn' : TONES[state]}`} aria-label="Verdict">
      <h2 aria-live="polite">{summary}</h2>
      {state === 'ok' && !uncertain && <p>{props.whenOk}</p>}
      {denials.map(({ line, text }) => (
        <div class="cause">
          <div>
            <p class="name">
              Line {line} denies access: {visible(text)}
            </p>
            <p class="muted">No top-up lifts this. Change the rules file, and reload it.</p>
          </div>
        </div>
      ))}
      {spent.map(({ counter, limit }) => (
        <SpentLimit
          key={JSON.stringify([counter.unit, counter.uid, limit.window, limit.effect, limit.limit])}
          counter={counter}
          limit={limit}
        />
      ))}
      {others.map(({ kind, effect, text }) => (
        <div class="cause" key={text}>
          <p class={effect === 'none' ? 'muted' : undefined}>
            {visible(text)}{' '}
            {kind === 'agent-away' && <a href={linkTo('cluster')}>See the cluster</a>}
            {kind === 'account' && account && (
              <a href={linkTo('account', { name: account.name })}>Open the account</a>
            )}
          </p>
        </div>
      ))}
    </section>
  );
}

function SpentLimit({ counter, limit }: { counter: CounterDetail; limit: LimitDetail }): VNode {
  const { window, effect, resets_at } = limit;
  const { noun, state, outcome } = LIMIT_WORDS[effect];
  return (
    <div class="cause">
      <div>
        <p>
          The {WINDOW_TITLES[window].toLowerCase()} {noun}
          {counter.uid === null && ' that all users share'} in{' '}
          <b>
            <SiteName unit={counter.unit} />
          </b>{' '}
          is {state}: <b>{usedOf(limit)}</b>.
        </p>
        <p class="muted">
          {outcome} until <Time at={resets_at} /> ({waitUntil(resets_at)}).
        </p>
      </div>
      {effect !== 'shadow' && <AdjustButtons counter={counter} spentWindow={window} />}
    </div>
  );
}
