import type { Logger } from 'pino';
import type { Cancel, Clock } from '../../shared/clock.js';
import { Failure } from '../../shared/failure.js';
import { ANONYMOUS, canonicalUid } from '../../shared/uid.js';
import { PASSWORDS_WITHHELD } from '../../shared/wire/accounts.js';
import { isCount } from '../../shared/wire/fields.js';
import type { Zone } from '../../shared/zone.js';
import { NO_DRAWS } from '../grants/counter-table.js';
import type { Estimate, Gate, Login, Pass, Refusal, Request, Transfer, Usage } from '../gate.js';
import { ReservedEstimate } from './estimate.js';
import { MasterClient, type MasterClientParts } from './master-client.js';
import { LONG_UID, NO_ROOM, NO_RULES, STOPPING } from './refusals.js';
import { MeteredTransfer, type TransferContext } from './transfer.js';

export type AgentSettings = MasterClientParts['settings'] & {
  readonly refuseStatus?: number;
  /** These zones override the master's. */
  readonly zones: readonly Zone[];
};

/** The agent decides by the master's rules and grants. It has no sockets, files or timers itself. */
export class Agent implements Gate, TransferContext {
  readonly master: MasterClient;
  readonly clock: Clock;
  readonly refuseStatus: number | undefined;
  zones: ReadonlyMap<number, Zone> = new Map();
  first: MeteredTransfer | undefined;
  openTransfers = 0;

  private ownZones: readonly Zone[] = [];
  private stopping = false;
  private toldOfWithheld = false;
  private readonly log: Logger;

  constructor(parts: MasterClientParts & { readonly settings: AgentSettings }) {
    this.clock = parts.clock;
    this.log = parts.log;
    this.refuseStatus = parts.settings.refuseStatus;
    this.master = new MasterClient(parts, () => this.applyPolicy());
    this.setZones(parts.settings.zones);
    this.master.accounts.on('changed', () => {
      for (const transfer of this.transfers()) transfer.followAccount();
    });
  }

  get ready(): boolean {
    return this.master.policy !== undefined;
  }

  get full(): boolean {
    return this.master.full;
  }

  admit(request: Request, done: (outcome: Transfer | Refusal) => void): Cancel | undefined {
    return this.open(request, true, done);
  }

  check(request: Request, done: (outcome: Pass | Refusal) => void): Cancel | undefined {
    return this.open(request, false, (outcome) => {
      if (outcome.ok) outcome.finish();
      done(outcome);
    });
  }

  consume(spelt: string | undefined, dst: string, down: number, up: number): boolean {
    const uid = canonicalUid(spelt);
    const { master } = this;
    if (uid === undefined || !master.policy || this.stopping || master.full) return false;
    const quarter = master.quarter();
    const decision = master.policy.rules.decide(uid, dst);
    const member = master.accounts.of(uid);
    if (!master.suitsCredit(decision, member)) return false;
    return master.grants.consume(decision, uid, member?.draws ?? NO_DRAWS, quarter, down, up);
  }

  findLogin(name: string, done: (login: Login | undefined | 'unavailable') => void): void {
    const { accounts, lookupsLost } = this.master;
    const uid = canonicalUid(name);
    if (!this.ready || this.stopping) return done('unavailable');
    this.master.quarter();
    const member = uid === undefined ? undefined : accounts.of(uid);
    if (!member) return done(undefined);
    if (member.stale && !lookupsLost && (accounts.linked || !member.account)) {
      member.pins++;
      return accounts.wait(member, () => {
        member.pins--;
        this.findLogin(name, done);
      });
    }
    if (member.membership?.withheld) {
      if (!this.toldOfWithheld) this.log.error(PASSWORDS_WITHHELD);
      this.toldOfWithheld = true;
      return done('unavailable');
    }
    const hash = member.membership?.password;
    done(hash ? { uid: member.uid, hash } : member.membership ? undefined : 'unavailable');
  }

  charge({ uid: spelt, dst, down, up, ageMs = 0, byWallClock }: Usage): void {
    const uid = canonicalUid(spelt);
    const { policy } = this.master;
    if (uid === undefined) throw new Failure(LONG_UID.message);
    if (!policy) throw new Failure(NO_RULES.message);
    if (!isCount(down) || !isCount(up)) {
      throw new Failure('A byte count must be a whole number from 0 to 2^53 - 1.');
    }
    if (byWallClock) ageMs = this.master.time.trueAgeMs(ageMs);
    if (down + up > 0) this.master.charge(policy.rules.decide(uid, dst), uid, down, up, ageMs);
  }

  estimate(uid: string | undefined, dst: string): Estimate {
    return new ReservedEstimate(this.master, canonicalUid(uid) ?? ANONYMOUS, dst);
  }

  setCheckpoint(key: string, value: string | undefined, keepMs?: number): void {
    this.master.reporter.setCheckpoint(key, value, keepMs);
  }

  getCheckpoint(key: string): string | undefined {
    return this.master.reporter.getCheckpoint(key);
  }

  flush(done: (error?: Error) => void): void {
    this.master.reporter.flush(done);
  }

  setWarning(key: string, sentence: string | undefined): void {
    if (sentence === undefined) this.master.status.warnings.delete(key);
    else this.master.status.warnings.set(key, sentence);
  }

  /** The zones apply to open transfers too. */
  setZones(zones: readonly Zone[]): void {
    this.ownZones = zones;
    this.master.status.zones = zones.map((zone) => zone.number);
    this.applyPolicy();
  }

  stop(done: () => void): void {
    this.stopping = true;
    for (const transfer of this.transfers()) transfer.refuse(STOPPING);
    this.master.accounts.wakeAll();
    this.master.stop(done);
  }

  private open(
    request: Request,
    mayUseCredit: boolean,
    done: (outcome: Transfer | Refusal) => void,
  ): Cancel | undefined {
    const uid = canonicalUid(request.uid);
    const { policy } = this.master;
    if (uid === undefined) return void done(LONG_UID);
    if (!policy) return void done(NO_RULES);
    if (this.stopping) return void done(STOPPING);
    if (this.full) return void done(NO_ROOM);
    const transfer = new MeteredTransfer(this, uid, request.dst);
    const pending = transfer.admit(policy.rules.decide(uid, request.dst), mayUseCredit, done);
    return pending ? () => transfer.finish() : undefined;
  }

  private transfers(): MeteredTransfer[] {
    const transfers: MeteredTransfer[] = [];
    for (let transfer = this.first; transfer; transfer = transfer.next) transfers.push(transfer);
    return transfers;
  }

  private applyPolicy(): void {
    const { policy } = this.master;
    if (!policy) return;
    // New rules may put open transfers in other units, which they notice by the new copy of their zone.
    this.zones = new Map(
      [...policy.header.zones, ...this.ownZones].map((zone) => [zone.number, { ...zone }]),
    );
    for (const one of this.transfers()) one.setDecision(policy.rules.decide(one.uid, one.dst));
  }
}
