import { type Steps, StepCounter } from '../shared/steps.js';
import type { WildcardScope } from '../shared/wildcard-scope.js';
import { ANY, splitPattern } from './dst.js';

const MAX_TABLE_BITS = 24;
const SLOTS_A_CHARACTER = 8;

const GOES_ON = 1;
const ENDS = 2;

// Each shape of pattern starts its hashes from its own seed, so all three share one table.
const PREFIX = 1;
const SUFFIX = 2;
const INFIX = 3;

/**
 * The index finds the patterns that match a DST, in a time that does not grow with their number.
 *
 * Wildcard patterns form a trie that has no nodes: a table marks the hash of every beginning of
 * every stem, and a walk along the DST stops at the first hash that is not marked. A collision
 * costs only a step or a look-up, as every find is confirmed against the patterns themselves.
 */
export class PatternIndex {
  private readonly marks: Uint8Array;
  private readonly shift: number;
  private hasInfix = false;

  private constructor(
    readonly patterns: ReadonlySet<string>,
    characters: number,
    private readonly scope: WildcardScope,
  ) {
    const bits = Math.min(
      Math.ceil(Math.log2((characters + 1) * SLOTS_A_CHARACTER)),
      MAX_TABLE_BITS,
    );
    this.marks = new Uint8Array(2 ** bits);
    this.shift = 32 - bits;
  }

  /** The patterns are canonical, and the caller leaves the set unchanged from now on. */
  static *of(patterns: ReadonlySet<string>, scope: WildcardScope): Steps<PatternIndex> {
    const step = new StepCounter();
    const wildcards: string[] = [];
    let characters = 0;
    for (const pattern of patterns) {
      if (pattern !== ANY && pattern.includes('*')) {
        wildcards.push(pattern);
        characters += pattern.length;
      }
      if (step.due()) yield;
    }
    const index = new PatternIndex(patterns, characters, scope);
    for (const pattern of wildcards) {
      index.mark(pattern);
      if (step.due()) yield;
    }
    return index;
  }

  /** The result is sorted and never has `*`. The host is canonical, and the path may be empty. */
  matching(host: string, path: string): string[] {
    const found = new Set<string>();
    const whole = host + path;
    // A leading * may stand for this many characters at most.
    const reach = this.scope === 'host' ? host.length : whole.length;
    for (const text of path ? [host, whole] : [host]) {
      // A * in a request is only text, and must not be taken for the pattern that it spells.
      if (this.patterns.has(text) && !text.includes('*')) found.add(text);
      this.walk(SUFFIX, text, text.length - 1, reach, found);
    }
    this.walk(PREFIX, whole, 0, reach, found);
    if (this.hasInfix) for (let i = 0; i <= reach; i++) this.walk(INFIX, whole, i, reach, found);
    return [...found].sort();
  }

  private mark(pattern: string): void {
    const { stem, openStart, openEnd } = splitPattern(pattern);
    const shape = !openStart ? PREFIX : openEnd ? INFIX : SUFFIX;
    this.hasInfix ||= shape === INFIX;
    let hash = shape;
    for (let i = 0; i < stem.length; i++) {
      hash = mix(hash, stem.charCodeAt(shape === SUFFIX ? stem.length - 1 - i : i));
      this.marks[hash >>> this.shift]! |= i === stem.length - 1 ? ENDS : GOES_ON;
    }
  }

  private walk(shape: number, text: string, from: number, reach: number, found: Set<string>): void {
    const step = shape === SUFFIX ? -1 : 1;
    let hash = shape;
    for (let i = from; i >= 0 && i < text.length; i += step) {
      hash = mix(hash, text.charCodeAt(i));
      const mark = this.marks[hash >>> this.shift]!;
      if (mark & ENDS && (shape !== SUFFIX || i <= reach)) {
        const stem = shape === SUFFIX ? text.slice(i) : text.slice(from, i + 1);
        const pattern = (shape === PREFIX ? '' : '*') + stem + (shape === SUFFIX ? '' : '*');
        if (this.patterns.has(pattern) && !stem.includes('*')) found.add(pattern);
      }
      if (!(mark & GOES_ON)) return;
    }
  }
}

function mix(hash: number, code: number): number {
  return Math.imul((hash ^ (hash >>> 15)) + (code << 2), 0x9e3779b1);
}
