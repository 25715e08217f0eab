import type { VNode } from 'preact';
import type { RuleLine } from '../../admin/answers.js';
import { linkTo } from '../data/navigation.js';
import { visible } from '../text/words.js';

export function Name({ text }: { text: string }): VNode {
  return <bdi class="name">{visible(text)}</bdi>;
}

/** A null UID is a unit's total. */
export function UserLink({ uid }: { uid: string | null }): VNode {
  if (uid === null) return <span class="muted">All users together</span>;
  return (
    <a href={linkTo('user', { uid })}>
      <Name text={uid} />
      {uid === '-1' && ' (no user)'}
    </a>
  );
}

export function SiteName({ unit }: { unit: string }): VNode {
  return <Name text={unit === '*' ? '* (other sites)' : unit} />;
}

export function SiteLink({ unit }: { unit: string }): VNode {
  return (
    <a href={linkTo('site', { unit })}>
      <SiteName unit={unit} />
    </a>
  );
}

export function RuleLines({ rules }: { rules: readonly RuleLine[] }): VNode {
  return (
    <ul class="rule-lines">
      {rules.map(({ line, text }) => (
        <li>
          <span class="muted">line {line}</span>
          <code>{visible(text)}</code>
        </li>
      ))}
    </ul>
  );
}
