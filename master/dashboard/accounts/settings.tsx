// Accounts and plans share their limits and settings, and so the fields that edit them.
import type { ComponentChildren, VNode } from 'preact';
import { useState } from 'preact/hooks';
import { LIMITS } from '../../../shared/accounts/counters.js';
import { formatBytes } from '../../../shared/bytes.js';
import { parseSize } from '../../../shared/text/values.js';
import type { Settings } from '../../admin/answers.js';
import { Rejected } from '../data/api.js';
import { Field } from '../parts/inputs.js';

type Setting = keyof Settings;

export const SETTING_TITLES: Record<Setting, string> = {
  total: 'Total for the term',
  month: 'Each month',
  day: 'Each day',
  quarter: 'Each quarter hour',
  reset_day: 'Month starts on day',
  cycle_days: 'Days in a cycle',
  zone: 'Zone',
  exhausted: 'Zone once spent',
};

export const OTHER_SETTINGS = ['reset_day', 'cycle_days', 'zone', 'exhausted'] as const;

const WHEN_UNSET: Partial<Record<Setting, string>> = {
  reset_day: '1',
  cycle_days: 'none: a month',
  zone: 'as the rules say',
  exhausted: 'none: refuse',
};

/** A size is written in bytes where the short form would be rounded. */
function textOf(settings: Settings | undefined, name: Setting): string {
  const value = settings?.[name] ?? '';
  if (typeof value === 'string' || !LIMITS.some((limit) => limit === name)) return `${value}`;
  const short = formatBytes(value);
  return parseSize(short.replace(' ', '')) === value ? short : `${value}`;
}

export function textsOf(settings: Settings | undefined): Record<Setting, string> {
  const names = [...LIMITS, ...OTHER_SETTINGS];
  return Object.fromEntries(names.map((name) => [name, textOf(settings, name)])) as never;
}

export interface Draft<Values> {
  readonly values: Values;
  /** Only these are sent, so that a form never undoes what someone else has changed meanwhile. */
  readonly changed: Partial<Record<keyof Values, unknown>>;
  /** The result is the properties that tie an input to one of the values. */
  bind<Name extends keyof Values>(
    name: Name,
  ): { value: Values[Name]; onInput: (value: Values[Name]) => void };
}

/** A field that has been emptied becomes null, which the API reads as "not set". */
export function useDraft<Values extends Record<string, string | boolean>>(
  first: Values,
): Draft<Values> {
  const [values, setValues] = useState(first);
  const changed = Object.entries(values)
    .filter(([name, value]) => value !== first[name])
    .map(([name, value]) => [name, typeof value === 'string' ? value.trim() || null : value]);
  return {
    values,
    changed: Object.fromEntries(changed) as Draft<Values>['changed'],
    bind: (name) => ({
      value: values[name],
      onInput: (value) => setValues((before) => ({ ...before, [name]: value })),
    }),
  };
}

const FIELD_TITLES: Record<string, string> = {
  ...SETTING_TITLES,
  expires_at: 'Ends',
  length: 'Length of a term',
  starts_on_use: 'The term starts at first use',
  uids: 'Other UIDs',
};

/** The API's error begins with a field's name, and the form knows that field by its title. */
export function withFieldTitle(error: unknown): never {
  if (!(error instanceof Rejected)) throw error;
  throw new Rejected(error.message.replace(/^\w+(?=: )/, (name) => FIELD_TITLES[name] ?? name));
}

export function EndHint(): VNode {
  return (
    <p class="muted small hint">
      Write a length such as 30d, a date such as 2027-01-31, or "never".
    </p>
  );
}

interface Props {
  draft: Pick<Draft<Record<Setting, string>>, 'values' | 'bind'>;
  /** An empty field takes this plan's value. */
  plan?: Settings;
  /** The children stand between the usual fields and the rare ones. */
  children: ComponentChildren;
  /** These fields stand among the rare ones. */
  more?: ComponentChildren;
}

export function SettingsFields({ draft, plan, children, more }: Props): VNode {
  const rare = ['day', 'quarter', ...OTHER_SETTINGS] as const;
  const [anySet] = useState(() => rare.some((name) => draft.values[name]));
  const field = (name: Setting): VNode => {
    const ofPlan = textOf(plan, name);
    const placeholder = ofPlan ? `${ofPlan}, as the plan` : (WHEN_UNSET[name] ?? 'no limit');
    return <Field label={SETTING_TITLES[name]} placeholder={placeholder} {...draft.bind(name)} />;
  };
  return (
    <>
      <div class="field-pairs">
        {field('total')}
        {field('month')}
      </div>
      <p class="muted small hint">
        Write a size such as 100 GB{plan && ', or "unlimited" to lift the plan\'s limit'}. The total
        is prepaid, and never renews by itself.
      </p>
      {children}
      <details open={anySet}>
        <summary>More settings</summary>
        <div class="field-pairs">
          {rare.map(field)}
          {more}
        </div>
      </details>
    </>
  );
}
