import {
  LEASE_TTL_SECONDS,
  type LeaseStore,
  type Reply,
  type View,
  type Write,
} from '../../../master/cluster/lease.js';
import type { Network } from './network.js';
import type { Process } from './process.js';

export const ETCD_HOST = 'etcd';
const CALL_TIMEOUT_MS = 900;

/** etcd as one machine that never forgets, behind a network that does. */
export class SimEtcd {
  /** While above zero, calls land late and replies get lost. */
  flaky = 0;
  /** True once the lease went to a process that the last holder had not kept informed. */
  stranger = false;

  private state: View = { holder: undefined, members: [], revision: '0' };
  private readonly endsAtMs = new Map<string, number>();
  private leases = 0;

  constructor(private readonly network: Network) {}

  get view(): View {
    const { holder } = this.state;
    return holder && !this.isAlive(holder.lease)
      ? { ...this.state, holder: undefined }
      : this.state;
  }

  leaseStoreFor(process: Process): LeaseStore {
    const extend = (lease: string): string => {
      const { nowMs, random } = process.world;
      // etcd looks for ended leases twice a second.
      this.endsAtMs.set(lease, nowMs + LEASE_TTL_SECONDS * 1000 + random.between(0, 500));
      return lease;
    };
    const call = <Result>(act: () => Result | Error, done: Reply<Result>): void =>
      this.call(process, act, done);
    return {
      grant: (done) => call(() => extend(String(++this.leases)), done),
      renew: (lease, done) => call(() => this.isAlive(lease) && extend(lease) === lease, done),
      revoke: (lease) =>
        call(
          () => this.endsAtMs.delete(lease),
          () => {},
        ),
      read: (done) => call(() => this.view, done),
      write: (write, done) => call(() => this.write(write), done),
    };
  }

  private isAlive(lease: string): boolean {
    return this.network.world.nowMs < (this.endsAtMs.get(lease) ?? 0);
  }

  private write(write: Write): (View & { written: boolean }) | Error {
    const { index, lease, claim, members } = write;
    const { view } = this;
    const expected = claim ? undefined : lease;
    if (view.revision !== write.revision || view.holder?.lease !== expected) {
      return { ...view, written: false };
    }
    if (!this.isAlive(lease)) return new Error('requested lease not found');
    const { run } = members.find((member) => member.index === index)!;
    this.stranger ||= view.members.length > 0 && !view.members.some((one) => one.run === run);
    this.state = { holder: { index, lease }, members, revision: String(Number(view.revision) + 1) };
    this.network.world.note(ETCD_HOST, JSON.stringify(this.state));
    if (claim) this.network.world.count('leases taken');
    return { ...this.state, written: true };
  }

  private call<Result>(process: Process, act: () => Result | Error, done: Reply<Result>): void {
    const { network } = this;
    const { world } = network;
    const unlucky = (): boolean => this.flaky > 0 && world.random.chance(0.25);
    let answered = false;
    const answer = (result: Result | Error): void => {
      if (!answered) done(result);
      answered = true;
    };
    process.after(CALL_TIMEOUT_MS, () => answered || answer(new Error('timed out')));
    world.after(unlucky() ? world.random.between(300, 4000) : network.delayMs(), () => {
      if (network.isCut(process.host, ETCD_HOST)) return;
      const result = act();
      if (network.isCut(ETCD_HOST, process.host) || unlucky()) return;
      process.after(network.delayMs(), () => answer(result));
    });
  }
}
