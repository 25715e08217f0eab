import type { WindowName } from '../shared/calendar.js';
import type { Cancel } from '../shared/clock.js';
import type { Direction, Zone } from '../shared/zone.js';

/** Every front end sees the agent through this interface. */
export interface Gate {
  /** It is false until the agent has rules. Requests are then refused, and `charge` throws. */
  readonly ready: boolean;

  /** It is true while no more usage can be kept. Requests are then refused, and sources should wait. */
  readonly full: boolean;

  /**
   * This opens a transfer whose bytes pass through this process. For a known user `done` runs before
   * `admit` returns. Otherwise the result withdraws the request, for a client that has left.
   */
  admit(request: Request, done: (outcome: Transfer | Refusal) => void): Cancel | undefined;

  /** This is `admit` for a proxy that moves the bytes itself and reports them afterwards. */
  check(request: Request, done: (outcome: Pass | Refusal) => void): Cancel | undefined;

  /**
   * This admits, charges and finishes a request in one step, if grants cover it and no zone applies.
   * Otherwise it gives false and charges nothing, and the request needs `admit`.
   */
  consume(uid: Request['uid'], dst: string, down: number, up: number): boolean;

  /** This counts bytes that have already moved, past the limit if need be. It throws on a bad UID. */
  charge(usage: Usage): void;

  /** This holds quota for bytes that another program has moved, and will report only later. */
  estimate(uid: Request['uid'], dst: string): Estimate;

  /** This finds the password of an account by one of its UIDs. `done` may run before it returns. */
  findLogin(name: string, done: (login: Login | undefined | 'unavailable') => void): void;

  /**
   * This remembers how far a source has been counted: a log position, a running total, an id. It
   * reaches the disk in one transaction with every `charge` of the same turn of the event loop, so a
   * crash keeps both or neither. Undefined deletes it; with `keepMs` it is deleted after that long.
   */
  setCheckpoint(key: string, value: string | undefined, keepMs?: number): void;
  getCheckpoint(key: string): string | undefined;

  /** `done` runs once all charges and checkpoints so far are on disk. An error leaves them queued. */
  flush(done: (error?: Error) => void): void;

  /**
   * This tells the operator that a front end is not counting, in one sentence that the master shows.
   * The sentence replaces the last one with the same key, and undefined withdraws it.
   */
  setWarning(key: string, sentence: string | undefined): void;
}

/** UID and DST come as the client spelt them; the gate makes them canonical. */
export interface Request {
  /** It is missing or empty when there is no user. */
  readonly uid: string | undefined;
  /** This is a host, with or without port, then optionally a path that is already resolved. */
  readonly dst: string;
  /** The proxy names the request, so that asking twice counts once against request limits. */
  readonly id?: string;
  /** This is the client's IP address, which a zone with `addresses=` needs. */
  readonly address?: string;
  /** A probe only asks how the user stands, so no request or connection is counted. */
  readonly probe?: boolean;
  /** With this, a probe is about traffic that another program carries, whose address needs a place. */
  readonly inUse?: boolean;
}

export interface Usage {
  readonly uid: string | undefined;
  readonly dst: string;
  readonly down: number;
  readonly up: number;
  /** The bytes moved this long ago, which decides the window that they count in. */
  readonly ageMs?: number;
  /** The age comes from a time in a log, and so includes any jump of this machine's clock since. */
  readonly byWallClock?: boolean;
  /** The request with this `id` has now ended. */
  readonly id?: string;
}

/** An estimate counts against every limit on every agent, but is never billed. */
export interface Estimate {
  /** The figures replace the last ones. Repeat the call often, so that it follows rules and windows. */
  set(down: number, up: number): void;
  /** Call this just before the real figure is charged, in the same turn of the event loop. */
  finish(): void;
}

export interface Login {
  /** This is the name in its canonical spelling. */
  readonly uid: string;
  readonly hash: string;
}

/** A standing describes a refusing limit as the agent last knew it. */
export interface Standing {
  /** The limits of an account, and of its pool, cover all sites, and have the unit `*`. */
  readonly unit: string;
  readonly scope: 'user' | 'total' | 'account' | 'pool';
  /** An account's `total` never renews, so its times lie thousands of years ahead. */
  readonly window: WindowName | 'total';
  readonly limitBytes: number;
  readonly leftBytes: number;
  readonly windowSeconds: number;
  readonly resetSeconds: number;
}

export interface Pass {
  readonly ok: true;
  readonly uid: string;
  /** This is the id of the user's account. It stays the same when the account is renamed. */
  readonly account?: string | undefined;
  readonly units: readonly string[];
  /** The zone holds the speed limits. A reload or a spent `exhausted=` may change it in a transfer. */
  readonly zone: Zone | undefined;
  standings(): Standing[];
}

export interface Transfer extends Pass {
  /**
   * Charges as many of `bytes` as may move now, and returns that number. Move exactly those. With
   * `whole` it charges all or none, and the next `wait` asks the master once for what was missing.
   */
  spend(direction: Direction, bytes: number, whole?: boolean): number;

  /**
   * A caller waits after a short `spend`. `resume` runs once, never before `wait` returns, when it
   * is worth spending again, unless the transfer is cut first. Spend inside `resume`, before the
   * grant is recalled.
   */
  wait(direction: Direction, resume: () => void): void;

  /**
   * The front end sets this. It runs at most once, and never from inside `spend` or `wait`, when
   * the transfer has to end. Deliver what was already spent, then close so that it looks
   * incomplete.
   */
  onCut: ((refusal: Refusal) => void) | undefined;

  /** Every admitted transfer must be finished, however it ends. Calling this again is harmless. */
  finish(): void;
}

export interface Refusal {
  readonly ok: false;
  /** The reason `account` means that the account is suspended, expired or missing. */
  readonly reason:
    | 'bad-request'
    | 'denied'
    | 'account'
    | 'quota'
    | 'requests'
    | 'connections'
    | 'addresses'
    | 'no-zone'
    | 'unavailable';
  /** This is the HTTP status, with `refuse_status` applied. */
  readonly status: number;
  /** The message is one sentence for the client. It may hold users' text. */
  readonly message: string;
  readonly retryAfterSeconds?: number;
  /** A refusal for `quota` names the limit that blocks. */
  readonly limit?: Standing & { readonly resetsAt: string };
}
