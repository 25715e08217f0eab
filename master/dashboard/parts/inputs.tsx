import type { VNode } from 'preact';
import { useId } from 'preact/hooks';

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
