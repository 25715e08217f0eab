import type { Socket } from 'node:dgram';
import type { LookupAddress } from 'node:dns';
import type { Cancel } from '../../../shared/clock.js';
import type { Endpoint } from '../../../shared/config/types.js';
import { messageOf } from '../../../shared/failure.js';
import type { Direction } from '../../../shared/zone.js';
import type { Gate, Refusal, Transfer } from '../../gate.js';
import { NoticeError } from '../relay/notices.js';
import { DatagramQueue, type QueueOwner, type Sink } from './datagram-queue.js';
import type { DropReason } from './metrics.js';
import { sinkOf, socketFor } from './sockets.js';

/** A session that was refused drops datagrams for this long, so that not each one asks again. */
const RETRY_MS = 1000;

export interface SessionRequest {
  /** Sessions with the same `client` share one client's part of the table. */
  readonly client: string;
  readonly uid: string;
  /** This is the client's IP address. */
  readonly address: string;
  readonly dst: string;
  readonly port: number;
  /** This returns the addresses that the session may send to. It is called only after admission. */
  resolve(): Promise<readonly LookupAddress[]>;
  /** This returns the way back to the client for datagrams that come from `upstream`. */
  replyTo(upstream: Endpoint): Sink;
  onClose(): void;
}

/** A session needs this much from the table that holds it. */
export interface SessionOwner extends Pick<QueueOwner, 'memory' | 'dropped' | 'guard'> {
  readonly gate: Gate;
  /** This runs a look-up, or rejects if too many are under way. */
  limitLookups<T>(lookUp: () => Promise<T>): Promise<T>;
  warn(text: string): void;
  crashed(error: unknown): void;
  touch(session: Session): void;
  forget(session: Session): void;
}

/**
 * A session is the traffic between one client and one destination, and is one transfer to the gate.
 * Its socket is connected, so the kernel lets only that destination answer.
 */
export class Session implements QueueOwner {
  readonly memory: QueueOwner['memory'];
  private readonly queues: Record<Direction, DatagramQueue>;
  private withdraw: Cancel | undefined;
  private transfer: Transfer | undefined;
  private socket: Socket | undefined;
  /** Once this is set, the session only drops datagrams, for this reason. */
  private ended: DropReason | undefined;
  private closed = false;
  private activeAtMs = performance.now();

  constructor(
    private readonly owner: SessionOwner,
    readonly request: SessionRequest,
  ) {
    this.memory = owner.memory;
    this.queues = { up: new DatagramQueue(this, 'up'), down: new DatagramQueue(this, 'down') };
  }

  open(): void {
    const { uid, dst, address } = this.request;
    this.guard(() => {
      this.withdraw = this.owner.gate.admit({ uid, dst, address }, (outcome) => {
        this.guard(() => this.decided(outcome));
      });
    });
  }

  /** This takes a datagram from the client. */
  send(payload: Buffer): void {
    this.relay('up', payload);
  }

  isExpired(nowMs: number, timeoutMs: number): boolean {
    return nowMs - this.activeAtMs > (this.ended ? Math.min(RETRY_MS, timeoutMs) : timeoutMs);
  }

  close(): void {
    if (this.closed) return;
    this.closed = true;
    this.owner.forget(this);
    this.request.onClose();
    this.end('queue');
  }

  dropped(reason: DropReason): void {
    this.owner.dropped(reason);
  }

  charge(direction: Direction, bytes: number): void {
    const { uid, dst } = this.request;
    this.owner.gate.charge({ uid, dst, down: 0, up: 0, [direction]: bytes });
  }

  guard(task: () => void): void {
    try {
      task();
    } catch (error) {
      this.owner.crashed(error);
      this.owner.guard(() => this.end('upstream'));
    }
  }

  private relay(direction: Direction, payload: Buffer): void {
    if (this.ended) return this.dropped(this.ended);
    this.guard(() => this.queues[direction].add(payload));
  }

  private decided(outcome: Transfer | Refusal): void {
    this.withdraw = undefined;
    if (!outcome.ok) return this.refused(outcome);
    this.transfer = outcome;
    outcome.onCut = (refusal) => this.guard(() => this.refused(refusal));
    this.owner
      .limitLookups(() => this.request.resolve())
      .then((addresses) => this.connect(addresses))
      .catch((error: unknown) => this.guard(() => this.failed(error)));
  }

  private connect(addresses: readonly LookupAddress[]): void {
    if (this.ended) return;
    // UDP does not show whether an address works, and IPv4 is the safer guess.
    const { address } = addresses.find(({ family }) => family === 4) ?? addresses[0]!;
    const upstream = { host: address, port: this.request.port };
    const socket = (this.socket = socketFor(address));
    socket.on('error', (error) => this.guard(() => this.failed(error)));
    socket.on('message', (payload) => this.relay('down', payload));
    socket.once('connect', () => this.guard(() => this.start(socket, upstream)));
    socket.connect(upstream.port, address);
  }

  private start(socket: Socket, upstream: Endpoint): void {
    const { transfer } = this;
    if (!transfer) return;
    this.queues.down.start(transfer, this.watched(this.request.replyTo(upstream)));
    this.queues.up.start(transfer, this.watched(sinkOf(socket)));
  }

  /** Only a datagram that is passed on keeps the session alive. */
  private watched({ refuses, send }: Sink): Sink {
    return {
      refuses,
      send: (payload) => {
        this.activeAtMs = performance.now();
        this.owner.touch(this);
        send(payload);
      },
    };
  }

  private refused({ reason }: Refusal): void {
    this.end(reason === 'quota' ? 'quota' : 'refused');
  }

  private failed(error: unknown): void {
    if (this.ended) return;
    if (error instanceof NoticeError) return this.end('refused');
    this.owner.warn(`UDP to ${this.request.dst} failed: ${messageOf(error)}`);
    this.end('upstream');
  }

  private end(reason: DropReason): void {
    if (this.ended) return;
    this.ended = reason;
    this.activeAtMs = performance.now();
    this.queues.up.stop(reason);
    this.queues.down.stop(reason);
    this.socket?.close();
    this.withdraw?.();
    this.transfer?.finish();
    this.transfer = undefined;
  }
}
