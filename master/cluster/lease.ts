import type { Logger } from 'pino';
import type { Clock } from '../../shared/clock.js';
import type { ServerInstance } from './parts.js';

export const LEASE_TTL_SECONDS = 3;
/** The holder stops this long before etcd could end the lease, for clocks that run unevenly. */
const MARGIN_MS = 500;
const RENEW_EVERY_MS = 500;
const READ_EVERY_MS = 200;

/** A view is what etcd holds at one revision. */
export interface View {
  readonly holder: { readonly index: number; readonly lease: string } | undefined;
  /** These servers have all that any master has acknowledged or granted. */
  readonly members: readonly ServerInstance[];
  /** The revision changes whenever the members are written. */
  readonly revision: string;
}

export interface Write {
  readonly index: number;
  readonly lease: string;
  /** A claim takes a vacant lease. Any other write needs this server to hold the lease. */
  readonly claim: boolean;
  readonly revision: string;
  readonly members: readonly ServerInstance[];
}

/** A reply runs once, and later. After an error the call may still have taken effect, or may yet. */
export type Reply<Result> = (result: Result | Error) => void;

export interface LeaseStore {
  grant(done: Reply<string>): void;
  /** The result is false when the lease has ended. */
  renew(lease: string, done: Reply<boolean>): void;
  revoke(lease: string): void;
  read(done: Reply<View>): void;
  /** A write takes effect only if revision and holder are as expected. The view is from after it. */
  write(write: Write, done: Reply<View & { readonly written: boolean }>): void;
}

export interface LeaseOwner {
  readonly self: ServerInstance;
  readonly clock: Clock;
  readonly log: Logger;
  /** A vacancy is left to better servers for this long. It is Infinity if this one may not take it. */
  claimDelayMs(members: readonly ServerInstance[]): number;
  wantedMembers(members: readonly ServerInstance[]): ServerInstance[];
  leaseChanged(): void;
}

/**
 * With `election etcd`, only the lease's holder grants, and only a member may become the holder.
 * The holder waits for every member before it grants or acknowledges, and can drop one only by
 * writing to etcd. So a master that is cut off can do nothing that its successor would not know of.
 */
export class Lease {
  view: View | undefined;
  /** This says why etcd is out of reach, and is undefined while it answers. */
  trouble: string | undefined;
  /** etcd may name any of these servers as a member, if only by a write whose result is unknown. */
  members = new Set<number>();

  private id: string | undefined;
  private validUntilMs = 0;
  private vacantSinceMs: number | undefined;
  private renewAtMs = 0;
  private readAtMs = 0;
  private renewing = false;
  private calling = false;
  private unsure = false;
  private stopped = false;

  constructor(
    private readonly leaseStore: LeaseStore,
    private readonly owner: LeaseOwner,
  ) {}

  get held(): boolean {
    const valid = this.id !== undefined && this.owner.clock.monotonicMs() < this.validUntilMs;
    return valid && this.view?.holder?.lease === this.id;
  }

  tick(): void {
    const nowMs = this.owner.clock.monotonicMs();
    if (this.id !== undefined && nowMs >= this.validUntilMs) this.drop();
    if (!this.renewing && nowMs >= this.renewAtMs) this.renew(nowMs);
    if (this.calling) return;
    const write = this.trouble === undefined && this.nextWrite(nowMs);
    if (write) this.write(write);
    else if (nowMs >= this.readAtMs) {
      this.calling = true;
      this.leaseStore.read((view) => this.takeView(view));
    }
  }

  stop(): void {
    this.stopped = true;
    this.drop();
  }

  /** A lease that has lapsed here is never used again, even if etcd would still renew it. */
  private drop(): void {
    const { id } = this;
    this.id = undefined;
    this.owner.leaseChanged();
    if (id !== undefined) this.leaseStore.revoke(id);
  }

  private renew(sentAtMs: number): void {
    const { id } = this;
    const answered = (result: string | boolean | Error): void => {
      this.renewing = false;
      if (this.stopped || result instanceof Error || this.id !== id) return;
      if (result === false) return this.drop();
      if (id !== undefined && this.owner.clock.monotonicMs() >= this.validUntilMs)
        return this.drop();
      if (typeof result === 'string') this.id = result;
      // etcd starts the time when the call arrives, which is no earlier than this.
      this.validUntilMs = sentAtMs + LEASE_TTL_SECONDS * 1000 - MARGIN_MS;
    };
    this.renewing = true;
    this.renewAtMs = sentAtMs + RENEW_EVERY_MS;
    if (id === undefined) this.leaseStore.grant(answered);
    else this.leaseStore.renew(id, answered);
  }

  private nextWrite(nowMs: number): Write | undefined {
    const { view, id, owner, held } = this;
    if (!view || id === undefined) return undefined;
    const members = owner.wantedMembers(view.members);
    const due = held
      ? this.unsure || JSON.stringify(members) !== JSON.stringify(view.members)
      : nowMs - (this.vacantSinceMs ?? Infinity) >= owner.claimDelayMs(view.members);
    const { index } = owner.self;
    return due ? { index, lease: id, claim: !held, revision: view.revision, members } : undefined;
  }

  private write(write: Write): void {
    this.calling = this.unsure = true;
    for (const { index } of write.members) this.members.add(index);
    this.leaseStore.write(write, (result) => {
      // This revision is now past, so no earlier write can land any more.
      if (!(result instanceof Error) && result.written) this.unsure = false;
      this.takeView(result);
    });
  }

  private takeView(result: View | Error): void {
    const { clock, log } = this.owner;
    const nowMs = clock.monotonicMs();
    this.calling = false;
    this.readAtMs = nowMs + READ_EVERY_MS;
    if (this.stopped) return;
    if (result instanceof Error) {
      if (this.trouble === undefined) log.error(`etcd is out of reach: ${result.message}`);
      this.trouble = result.message;
      this.vacantSinceMs = undefined;
      return;
    }
    if (this.trouble !== undefined) log.info('etcd answers again');
    this.trouble = undefined;
    this.view = result;
    this.vacantSinceMs = result.holder ? undefined : (this.vacantSinceMs ?? nowMs);
    const named = result.members.map(({ index }) => index);
    this.members = new Set(this.unsure ? [...this.members, ...named] : named);
    this.owner.leaseChanged();
  }
}
