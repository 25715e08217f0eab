import {
  EVERYTHING,
  NOTHING,
  WHOLE,
  type Amounts,
  type MemberState,
  type ShareAsk,
  type ShareUpdate,
} from '../wire/shares.js';

/** This is what a division needs to know of a member. */
export interface Holder {
  /** A silent member is not waited for, and its rates go to the others. Its slots stay its own. */
  readonly silent: boolean;
  /** Sends a share, and returns its sequence number. */
  tell(share: Omit<ShareUpdate, 'seq'>): number;
}

interface Sent {
  readonly seq: number;
  readonly has: Amounts;
  readonly addresses: readonly string[];
}

/** A member that has not told its wants yet is taken to be busy. */
const ASSUMED_WANTS: Amounts = { down: WHOLE, up: WHOLE, requests: 1, connections: 0 };

/** A holding is one member's part of a division. It counts all that the member may be using. */
export class Holding {
  state: MemberState | undefined;
  /** `afterSeq` is set once the ask waits for the other members to confirm their shares up to it. */
  ask: (ShareAsk & { afterSeq?: number }) | undefined;
  /** The next division sends this member a share, and so gets its state, even if nothing changes. */
  mustTell = true;
  /** These flags were sent last. */
  flags = { tight: false, mayBorrow: true };

  private readonly unconfirmed: Sent[] = [];

  constructor(
    readonly holder: Holder,
    readonly id: number,
    private confirmed: Amounts = NOTHING,
  ) {}

  get wants(): Amounts {
    return this.holder.silent ? NOTHING : (this.state?.wants ?? ASSUMED_WANTS);
  }

  /** The member has this much once it has read all that was sent. */
  get given(): Amounts {
    return this.unconfirmed.at(-1)?.has ?? this.confirmed;
  }

  /** A member that holds the whole may use any addresses, and has not named them. */
  get holdsWhole(): boolean {
    return this.confirmed === EVERYTHING;
  }

  get lastSeq(): number {
    return this.unconfirmed.at(-1)?.seq ?? 0;
  }

  /** A share that was lowered counts in full until the member has confirmed that. */
  held(limit: keyof Amounts): number {
    const isSlot = limit === 'connections';
    if (!isSlot && this.holder.silent) return 0;
    let most = Math.max(this.confirmed[limit], isSlot ? (this.state?.open ?? 0) : 0);
    for (const { has } of this.unconfirmed) most = Math.max(most, has[limit]);
    return most;
  }

  *addresses(): Generator<string> {
    yield* this.state?.addresses ?? [];
    for (const { addresses } of this.unconfirmed) yield* addresses;
  }

  hasConfirmed(seq: number): boolean {
    return (this.unconfirmed[0]?.seq ?? Infinity) > seq;
  }

  report(state: MemberState): void {
    this.state = state;
    while (!this.hasConfirmed(state.seen)) this.confirmed = this.unconfirmed.shift()!.has;
    if (state.ask) this.ask = { ...state.ask };
  }

  sent(sent: Sent): void {
    this.unconfirmed.push(sent);
    this.mustTell = false;
  }
}
