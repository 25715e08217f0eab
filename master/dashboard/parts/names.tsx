import type { ComponentChildren, VNode } from 'preact';
import type { RuleLine } from '../../admin/answers.js';
import { linkTo } from '../data/navigation.js';
import { visible } from '../text/words.js';

export function Name({ text }: { text: string }): VNode {
  return <bdi class="name">{visible(text)}</bdi>;
}

/** A table shortens a long link to one line, so its title has the whole text. */
function NameLink(props: { href: string; text: string; children?: ComponentChildren }): VNode {
  return (
    <a class="name-link" href={props.href} title={visible(props.text)}>
      {props.children ?? <Name text={props.text} />}
    </a>
  );
}

/** A null UID is a unit's total. */
export function UserLink({ uid }: { uid: string | null }): VNode {
  if (uid === null) return <span class="muted">All users together</span>;
  return (
    <NameLink href={linkTo('user', { uid })} text={uid}>
      <Name text={uid} />
      {uid === '-1' && ' (no user)'}
    </NameLink>
  );
}

export function AccountLink({ name }: { name: string }): VNode {
  return <NameLink href={linkTo('account', { name })} text={name} />;
}

export function PlanLink({ name }: { name: string }): VNode {
  return <NameLink href={linkTo('plans')} text={name} />;
}

export function SiteName({ unit }: { unit: string }): VNode {
  return <Name text={unit === '*' ? '* (other sites)' : unit} />;
}

export function SiteLink({ unit }: { unit: string }): VNode {
  return (
    <NameLink href={linkTo('site', { unit })} text={unit}>
      <SiteName unit={unit} />
    </NameLink>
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
