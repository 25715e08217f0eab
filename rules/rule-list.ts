import { Numbering } from '../shared/collections.js';
import { CounterIndex } from '../shared/columns/counter-index.js';
import { NO_ROW, withRoom } from '../shared/columns/rows.js';
import { type Body, Rule, type RuleType } from './rule.js';

// Each rule takes these cells.
const USER = 0;
/** For a rule with the UID `*`, this cell holds its place in `siteRules` instead. */
const DST = 1;
const BODY = 2;
const LINE = 3;
const COLUMN = 4;
/** This cell holds the place of the same user's previous rule. */
const PREVIOUS = 5;
const WIDTH = 6;
const RULES_PER_BLOCK = 2048;

/** The index of users has one unit, which needs no name. */
const UNIT = '';

/**
 * A rule's place is its index in the file. Rules that name a user, of which there may be a million,
 * are kept in columns, so each look at one makes a new `Rule`.
 */
export class RuleList {
  length = 0;
  /** Site rules are those for the UID `*`. */
  readonly siteRules: Rule[] = [];
  /** Own rules are those that name a user. */
  readonly ownTypes = new Set<RuleType>();

  private readonly blocks: Int32Array[] = [];
  private readonly users: CounterIndex;
  /** This holds the place of each user's last rule. */
  private lastRules: Int32Array;
  private readonly patternNumbers = new Numbering<string>();
  private readonly bodyNumbers = new Numbering<Body>();

  /** Room is made beforehand, because growing would pause the process. */
  constructor(expectedRules: number) {
    this.users = new CounterIndex(expectedRules);
    this.lastRules = new Int32Array(expectedRules);
  }

  get bodies(): readonly Body[] {
    return this.bodyNumbers.items;
  }

  /** Each pattern of the rules that name a user is here once. */
  get ownPatterns(): readonly string[] {
    return this.patternNumbers.items;
  }

  add(uid: string | undefined, dst: string, body: Body, line: number, column: number): void {
    const at = WIDTH * (this.length++ % RULES_PER_BLOCK);
    if (at === 0) this.blocks.push(new Int32Array(WIDTH * RULES_PER_BLOCK));
    const cells = this.blocks.at(-1)!;
    cells[at + BODY] = this.bodyNumbers.numberOf(body);
    if (uid === undefined) {
      cells[at + USER] = NO_ROW;
      cells[at + DST] = this.siteRules.push(new Rule(uid, dst, body, line, column)) - 1;
      return;
    }
    this.ownTypes.add(body.type);
    const known = this.users.find(UNIT, uid);
    const user = known === NO_ROW ? this.users.add(UNIT, uid) : known;
    this.lastRules = withRoom(this.lastRules, user + 1);
    cells[at + USER] = user;
    cells[at + DST] = this.patternNumbers.numberOf(dst);
    cells[at + LINE] = line;
    cells[at + COLUMN] = column;
    cells[at + PREVIOUS] = known === NO_ROW ? NO_ROW : this.lastRules[user]!;
    this.lastRules[user] = this.length - 1;
  }

  at(place: number): Rule {
    if (!this.namesUser(place)) return this.siteRules[this.cell(place, DST)]!;
    return new Rule(
      this.users.uid(this.cell(place, USER)),
      this.ownPatterns[this.cell(place, DST)]!,
      this.bodies[this.cell(place, BODY)]!,
      this.cell(place, LINE),
      this.cell(place, COLUMN),
    );
  }

  slice(start = 0, end = Infinity): Rule[] {
    const length = Math.min(end, this.length) - start;
    return Array.from({ length }, (_, i) => this.at(start + i));
  }

  namesUser(place: number): boolean {
    return this.cell(place, USER) !== NO_ROW;
  }

  lastOf(uid: string): number {
    const user = this.users.find(UNIT, uid);
    return user === NO_ROW ? NO_ROW : this.lastRules[user]!;
  }

  /** The rule must name a user. The result is the place of their previous rule, or `NO_ROW`. */
  before(place: number): number {
    return this.cell(place, PREVIOUS);
  }

  lastOfSameUser(place: number): number {
    return this.lastRules[this.cell(place, USER)]!;
  }

  /** Two rules that name users get the same number when they differ only in the UID. */
  clauseOf(place: number): number {
    return this.cell(place, BODY) * this.ownPatterns.length + this.cell(place, DST);
  }

  private cell(place: number, cell: number): number {
    const block = this.blocks[Math.floor(place / RULES_PER_BLOCK)]!;
    return block[WIDTH * (place % RULES_PER_BLOCK) + cell]!;
  }
}
