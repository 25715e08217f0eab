import type { VNode } from 'preact';
import { useId } from 'preact/hooks';

/** A search starts once typing has paused for this long. */
export const TYPING_PAUSE_MS = 200;

interface FieldProps {
  label: string;
  value: string;
  onInput: (value: string) => void;
  type?: 'password';
  placeholder?: string;
  required?: boolean;
  autofocus?: boolean;
}

/** A phone's keyboard must not correct what is typed, because UIDs are exact. */
export function Field({ label, onInput, type, ...input }: FieldProps): VNode {
  return (
    <label class="field">
      <span>{label}</span>
      <input
        {...input}
        {...(type
          ? { type, autocomplete: 'current-password' }
          : { type: 'text', autocomplete: 'off' })}
        autocapitalize="off"
        spellcheck={false}
        onInput={(event) => onInput(event.currentTarget.value)}
      />
    </label>
  );
}

interface InputProps<Value> {
  label: string;
  value: Value;
  onInput: (value: Value) => void;
}

export function TextArea({ label, value, onInput }: InputProps<string>): VNode {
  return (
    <label class="field">
      <span>{label}</span>
      <textarea
        rows={2}
        value={value}
        autocapitalize="off"
        spellcheck={false}
        onInput={(event) => onInput(event.currentTarget.value)}
      />
    </label>
  );
}

export function Checkbox({ label, value, onInput }: InputProps<boolean>): VNode {
  return (
    <label class="checkbox">
      <input
        type="checkbox"
        checked={value}
        onChange={(event) => onInput(event.currentTarget.checked)}
      />
      {label}
    </label>
  );
}

/** Each option is a value and its title. */
export function Select<Value extends string>(
  props: InputProps<Value> & { options: readonly (readonly [Value, string])[] },
): VNode {
  const id = useId();
  return (
    <div class="field">
      <label for={id}>{props.label}</label>
      <select
        id={id}
        value={props.value}
        onChange={(event) => props.onInput(event.currentTarget.value as Value)}
      >
        {props.options.map(([value, title]) => (
          <option key={value} value={value}>
            {title}
          </option>
        ))}
      </select>
    </div>
  );
}

/** The browser must not send a form itself, because that would load the page again. */
export function onSubmit(act: () => void): (event: Event) => void {
  return (event) => {
    event.preventDefault();
    act();
  };
}

interface ChoiceProps<Value extends string> {
  label: string;
  /** The options map each value to its title. */
  options: Partial<Record<Value, string>>;
  value: Value;
  onChange: (value: Value) => void;
}

export function Choice<Value extends string>(props: ChoiceProps<Value>): VNode {
  const name = useId();
  return (
    <div class="choice" role="radiogroup" aria-label={props.label}>
      {(Object.entries(props.options) as [Value, string][]).map(([value, title]) => (
        <label key={value}>
          <input
            type="radio"
            name={name}
            checked={value === props.value}
            onChange={() => props.onChange(value)}
          />
          {title}
        </label>
      ))}
    </div>
  );
}
