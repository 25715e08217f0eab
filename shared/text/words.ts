/** One message names at most this many things of a kind, such as agents. */
export const MAX_NAMED = 10;
const MAX_SHOWN_LENGTH = 60;
const MIN_SLICED_LENGTH = 13;

/** A message shows a user's text quoted, short, on one line and without a URL's secrets. */
export function shown(text: string): string {
  const safe = text.replace(/(:\/\/).*|(:).*(?=@)/s, '$1$2…');
  const short = safe.length > MAX_SHOWN_LENGTH ? `${safe.slice(0, MAX_SHOWN_LENGTH)}…` : safe;
  return JSON.stringify(short);
}

export function counted(count: number, noun: string): string {
  return `${count} ${noun}${count === 1 ? '' : 's'}`;
}

export function either(words: readonly string[]): string {
  return words.length < 2 ? words.join('') : `${words.slice(0, -1).join(', ')} or ${words.at(-1)}`;
}

/** This lists the first names, and counts the rest. */
export function someOf(names: readonly string[], most = MAX_NAMED, separator = ', '): string {
  const more = names.length > most ? ` and ${names.length - most} more` : '';
  return names.slice(0, most).join(separator) + more;
}

export function nearest(word: string, known: readonly string[]): string | undefined {
  let best: string | undefined;
  let bound = Math.min(Math.floor(word.length / 3), 3) + 1;
  for (const candidate of known) {
    if (Math.abs(candidate.length - word.length) >= bound) continue;
    const edits = editDistance(word.toLowerCase(), candidate.toLowerCase());
    if (edits < bound) [best, bound] = [candidate, edits];
  }
  return best;
}

export function suggestion(word: string, known: readonly string[]): string {
  const near = nearest(word, known);
  return near ? `did you mean ${near}?` : `expected ${either(known)}`;
}

/** Swapping two adjacent characters counts as one edit. */
function editDistance(a: string, b: string): number {
  let older: number[] = [];
  let above = Array.from({ length: b.length + 1 }, (_, j) => j);
  for (let i = 0; i < a.length; i++) {
    const row = [i + 1];
    for (let j = 0; j < b.length; j++) {
      const swapped = i > 0 && j > 0 && a[i] === b[j - 1] && a[i - 1] === b[j];
      const replaced = above[j]! + Number(a[i] !== b[j]);
      row.push(
        Math.min(replaced, above[j + 1]! + 1, row[j]! + 1, swapped ? older[j - 1]! + 1 : replaced),
      );
    }
    [older, above] = [above, row];
  }
  return above[b.length]!;
}

/** V8 makes a long slice a view that holds its whole source in memory, so this copies it. */
export function detached(text: string): string {
  return text.length < MIN_SLICED_LENGTH ? text : (JSON.parse(JSON.stringify(text)) as string);
}

export function escapeHtml(text: string): string {
  return text.replace(/[&<>"']/g, (character) => `&#${character.charCodeAt(0)};`);
}

/** Only a limit that stops or slows a user is called spent, which a shadow limit never does. */
export const LIMIT_WORDS = {
  refuse: { noun: 'limit', state: 'spent', outcome: 'Requests are refused' },
  slow: { noun: 'limit', state: 'spent', outcome: 'Transfers are slowed' },
  shadow: {
    noun: 'shadow limit',
    state: 'reached',
    outcome: 'It is only a trial. A real limit would refuse requests',
  },
};
