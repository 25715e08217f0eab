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

/** A labelled line of text, which a phone's keyboard must not correct. */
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

/** A form's `onSubmit`, for one that the browser is not to send itself. */
export function onSubmit(act: () => void): (event: Event) => void {
  return (event) => {
    event.preventDefault();
    act();
  };
}

interface ChoiceProps<Value extends string> {
  label: string;
  /** Each value's title. */
  options: Partial<Record<Value, string>>;
  value: Value;
  onChange: (value: Value) => void;
}

/** Radio buttons drawn as one strip. */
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
