import { Barrier } from '../../shared/barrier.js';
import { Failure } from '../../shared/failure.js';
import { partitionOf } from '../../shared/partitions.js';
import { MAX_ROWS } from '../../shared/wire/fields.js';
import { allChanged, type AccountChanges } from '../ledger/accounts.js';
import type { Adjuster, AdjustmentRequest } from '../ledger/adjuster.js';
import type { Ledger } from '../ledger/ledger.js';
import type { Outcome } from './calls.js';
import type { PartitionOwner } from './partition-owner.js';

const MOVING = 'the partition of this counter is moving to another master; try again in a moment';

/** This is what one master asks of the others, so that every command works through any of them. */
export class OtherMasters {
  private untold: AccountChanges | undefined;
  private rounds = { started: 0, done: 0 };
  private readonly told = new Barrier();
  private isHearing = false;

  constructor(
    private readonly owner: PartitionOwner,
    private readonly ledger: Ledger,
    private readonly adjuster: Adjuster,
  ) {
    const { handlers } = owner.calls;
    handlers.set('rollUp', (_, answer) => ledger.journal.rollUp(answer));
    handlers.set('adjust', (request: AdjustmentRequest, answer) => {
      if (!this.owns(request)) throw new Failure(MOVING);
      if (!ledger.findAdjustment(request.id)) adjuster.make(request);
      ledger.journal.rollUp(answer);
    });
    handlers.set('accountsChanged', (changes: AccountChanges, answer) => {
      this.hear(changes);
      answer();
    });
    ledger.on('accounts', (changes) => this.isHearing || this.tell(changes));
    ledger.on('erased', () => this.tell(allChanged()));
    owner.on('masterGone', () => this.hear(allChanged()));
    // A master is told of changes only once the others have seen it, which is later than its first read.
    owner.on('joined', () => this.hear(allChanged()));
    owner.on('mastersCame', (ids) => this.callAll('accountsChanged', allChanged(), () => {}, ids));
  }

  /** This calls every other live master, and gives their outcomes in the order of `ids`. */
  callAll(
    name: string,
    input: unknown,
    done: (outcomes: Outcome[]) => void,
    ids = this.owner.others.map(({ id }) => id),
  ): void {
    const outcomes: Outcome[] = [];
    let left = ids.length;
    if (left === 0) return done(outcomes);
    ids.forEach((id, place) =>
      this.owner.calls.call(id, name, input, (outcome) => {
        outcomes[place] = outcome;
        if (--left === 0) done(outcomes);
      }),
    );
  }

  /** `done` gets true once the tables hold all that other masters have acknowledged so far. */
  rollUp(done: (complete: boolean) => void): void {
    const behind = this.ledger.stored.journalOwners().filter((id) => id !== this.owner.id);
    this.callAll(
      'rollUp',
      null,
      (outcomes) => done(outcomes.every((one) => 'result' in one)),
      behind,
    );
  }

  /** The counter's own master makes the adjustment, as only it knows the counter's latest sums. */
  adjust(request: AdjustmentRequest, done: (error?: Failure) => void): void {
    if (this.owns(request)) {
      this.adjuster.make(request);
      // Other masters find an adjustment by its id only in the tables.
      return this.ledger.journal.rollUp(done);
    }
    const partition = partitionOf(request.unit, request.uid);
    const master = this.owner.others.find(({ partitions }) => partitions.has(partition));
    if (!master) return done(new Failure(MOVING));
    this.owner.calls.call(master.id, 'adjust', request, (outcome) =>
      done('error' in outcome ? new Failure(outcome.error) : undefined),
    );
  }

  /** This calls back once every live master knows of all changes to accounts so far. */
  whenTold(done: () => void): void {
    const round = this.rounds.started + Number(this.untold !== undefined);
    if (round === this.rounds.done) done();
    else this.told.add(round, done);
  }

  private owns({ unit, uid }: AdjustmentRequest): boolean {
    return this.owner.mayGrant && this.ledger.owned.hasCounter(unit, uid);
  }

  private hear(changes: AccountChanges): void {
    this.isHearing = true;
    try {
      this.ledger.changedElsewhere(changes);
    } finally {
      this.isHearing = false;
    }
  }

  private tell(changes: AccountChanges): void {
    const { untold } = this;
    const join = (list: 'ids' | 'plans' | 'claims' | 'counters'): string[] => [
      ...(untold?.[list] ?? []),
      ...changes[list],
    ];
    const lists = {
      ids: join('ids'),
      plans: join('plans'),
      claims: join('claims'),
      counters: join('counters'),
    };
    const isLong = Object.values(lists).some(({ length }) => length > MAX_ROWS);
    this.untold = isLong || untold?.all || changes.all ? allChanged() : { ...changes, ...lists };
    if (!untold && this.rounds.started === this.rounds.done) this.startRound();
  }

  /** The others read the changes from the tables, so they are told only once those are written. */
  private startRound(): void {
    const changes = this.untold;
    if (!changes) return;
    this.untold = undefined;
    this.rounds.started++;
    this.ledger.journal.whenDurable(() =>
      this.callAll('accountsChanged', changes, () => {
        this.told.reach(++this.rounds.done);
        if (this.rounds.started === this.rounds.done) this.startRound();
      }),
    );
  }
}
