import type { ComponentChildren, VNode } from 'preact';
import { formatBytes } from '../../../shared/bytes.js';
import { isSpent, LIMIT_TITLES, shareUsed, type Gauge } from '../data/limits.js';
import { Badge, type Tone } from './layout.js';
import { waitUntil } from './time.js';

/** The webhook warns at the same share. */
const NEARLY_SPENT_SHARE = 0.8;

export function usedOf({ used, limit }: Pick<Gauge, 'used' | 'limit'>): string {
  return `${formatBytes(used)}${limit === null ? ', no limit' : ` of ${formatBytes(limit)}`}`;
}

function toneOf(gauge: Gauge): Tone {
  if (gauge.effect === 'shadow') return 'plain';
  if (isSpent(gauge)) return gauge.effect === 'slow' ? 'warn' : 'bad';
  return shareUsed(gauge) >= NEARLY_SPENT_SHARE ? 'warn' : 'good';
}

interface Props {
  gauge: Gauge;
  label: ComponentChildren;
  /** The children appear as small print under the bar. */
  children?: ComponentChildren;
}

/** The figures are there in words, so the bar itself is hidden from screen readers. */
export function QuotaBar({ gauge, label, children }: Props): VNode {
  const width = `${Math.min(shareUsed(gauge), 1) * 100}%`;
  return (
    <div class="quota">
      <div class="quota-label">{label}</div>
      <div class="quota-figures">{usedOf(gauge)}</div>
      <div class={`bar ${gauge.limit === null ? 'unlimited' : toneOf(gauge)}`} aria-hidden="true">
        <div style={{ width }} />
      </div>
      {children && <div class="quota-note">{children}</div>}
    </div>
  );
}

const EFFECTS = { refuse: '', slow: 'slows when spent', shadow: 'shadow rule, refuses nothing' };

/** This bar is labelled with its limit's name, and has all that is known of the limit under it. */
export function LimitBar({ gauge }: { gauge: Gauge }): VNode {
  const { window, resets_at, topped_up, effect } = gauge;
  const badge =
    effect === 'shadow' ? <Badge tone="plain">Reached</Badge> : <Badge tone="bad">Spent</Badge>;
  const label = (
    <>
      {LIMIT_TITLES[window]}
      {isSpent(gauge) && badge}
    </>
  );
  const facts = [
    resets_at ? `Resets ${waitUntil(resets_at)}` : 'For the whole term',
    topped_up && `includes ${formatBytes(topped_up)} of top-ups`,
    effect && EFFECTS[effect],
  ];
  return (
    <QuotaBar gauge={gauge} label={label}>
      {facts.filter(Boolean).join(' · ')}
    </QuotaBar>
  );
}
