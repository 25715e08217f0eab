import type { Status } from '../../admin/answers.js';

/** Controls, zero-width spaces and the marks that reorder text cannot be seen. */
const INVISIBLE = /[\p{Cc}\p{Bidi_Control}\u200b\u2060\ufeff]/gu;

/** Invisible characters are spelt out, so that two different names never look the same. */
export function visible(name: string): string {
  return name.replace(
    INVISIBLE,
    (char) => `\\u${char.charCodeAt(0).toString(16).padStart(4, '0')}`,
  );
}

/** The server's messages begin in lower case and have no full stop. */
export function sentence(message: string): string {
  return message.replace(/^[a-z]/, (first) => first.toUpperCase()).replace(/(?<![.?])$/, '.');
}

/** An agent that is too old for a setting cannot know it, so the server's finding joins its warnings. */
export function warningsOf({ warnings, ignores }: Status['agents'][number]): readonly string[] {
  if (!ignores) return warnings;
  return [`It is too old to apply ${ignores.join(', ')}. Upgrade it.`, ...warnings];
}
