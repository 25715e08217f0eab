import type { Cancel } from '../../shared/clock.js';
import type { Server } from '../../shared/config/types.js';
import type { Channel, Dial, Receiver } from '../../shared/link/channel.js';
import type { FromFollower, PeerStatus, ToFollower } from '../../shared/wire/peer.js';
import { ReplicationSender, type SenderOwner } from './replication-sender.js';
import { ReplicationReceiver, type ReceiverOwner } from './replication-receiver.js';

/** A link that has just broken is tried again this soon, once. */
const FIRST_RETRY_MS = 100;

export interface PeerOwner extends SenderOwner, ReceiverOwner {
  readonly retryMs: number;
  senderOpened(sender: ReplicationSender): void;
}

export class Peer {
  sender: ReplicationSender | undefined;
  receiver: ReplicationReceiver | undefined;

  private confirmedBefore = 0;
  private cancel: Cancel = () => {};
  private retrying = false;
  private loggedReason: string | undefined;

  constructor(
    readonly server: Server,
    private readonly dial: Dial<FromFollower, ToFollower>,
    private readonly owner: PeerOwner,
  ) {}

  get status(): PeerStatus | undefined {
    return this.receiver?.status;
  }

  /** The peer was last known to have this server's journal up to this position. */
  get confirmed(): number {
    return this.sender?.confirmed ?? this.confirmedBefore;
  }

  connect(): void {
    const { owner } = this;
    this.cancel();
    this.retrying = false;
    this.cancel = this.dial(
      (channel) => {
        const sender = (this.sender = new ReplicationSender(this.server.index, channel, owner));
        owner.senderOpened(sender);
        return {
          message: (message) => sender.receive(message),
          closed: (reason) => {
            const worked = sender.awaited;
            if (worked) this.loggedReason = undefined;
            this.dropSender();
            this.retryAfter(reason, worked ? FIRST_RETRY_MS : owner.retryMs);
          },
        };
      },
      (reason) => this.retryAfter(reason, owner.retryMs),
    );
  }

  accept(channel: Channel<FromFollower>): Receiver<ToFollower> {
    this.dropReceiver('it has a newer link');
    const receiver = new ReplicationReceiver(this.server.index, channel, this.owner);
    this.receiver = receiver;
    // A server that has just started is waiting to copy the counters.
    if (this.retrying) this.connect();
    return {
      message: (message) => receiver.receive(message),
      closed: (reason) => this.dropReceiver(reason),
    };
  }

  disconnect(reason: string): void {
    this.cancel();
    this.retrying = false;
    this.sender?.channel.close(reason);
    this.dropSender();
    this.dropReceiver(reason);
  }

  private retryAfter(reason: string, delayMs: number): void {
    const { log, clock } = this.owner;
    if (reason !== this.loggedReason) {
      log.warn({ reason }, `no link to server ${this.server.index}; trying on`);
    }
    this.loggedReason = reason;
    this.retrying = true;
    this.cancel = clock.after(delayMs, () => this.connect());
  }

  private dropSender(): void {
    this.confirmedBefore = this.confirmed;
    this.sender?.close();
    this.sender = undefined;
    this.owner.progressed();
  }

  private dropReceiver(reason: string): void {
    this.receiver?.channel.close(reason);
    this.receiver?.close();
    this.receiver = undefined;
  }
}
