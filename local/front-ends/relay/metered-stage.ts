import type { Cancel } from '../../../shared/clock.js';
import type { Refusal, Request, Transfer } from '../../gate.js';
import type { Credentials, Users } from '../users/users.js';
import type { Client, Stage } from './client.js';
import {
  LOGINS_BUSY,
  NoticeError,
  UPSTREAM_TIMEOUT,
  upstreamNotice,
  type Notice,
} from './notices.js';

/** A password that must be right before the gate is asked. */
export interface Login {
  readonly users: Users;
  readonly credentials: Credentials | undefined;
  /** A missing or wrong password gets this answer. */
  readonly challenge: Notice;
}

/** Who asks for what. With a login and no UID, the UID is the name that logged in. */
export interface Admission extends Request {
  readonly login?: Login;
}

/** A stage whose bytes are metered. It sees to it that every admitted transfer is finished. */
export abstract class MeteredStage implements Stage {
  /** Set from admission until the stage is over. */
  protected transfer: Transfer | undefined;
  protected over = false;
  /** Set while the upstream is being connected to. */
  protected dialing: AbortController | undefined;
  private withdraw: Cancel | undefined;

  constructor(protected readonly client: Client) {}

  abstract tick(): void;
  abstract cut(notice: Notice): void;
  abstract abandon(): void;
  protected abstract admitted(transfer: Transfer): void;

  open(admission: Admission): void {
    const { client } = this;
    const { login } = admission;
    client.enter(this);
    if (!login && !client.namedUser) return this.admit(admission);
    client.user = undefined;
    if (!login || client.namedUser)
      return this.admit({ uid: client.namedUser, dst: admission.dst });
    login.users.verify(login.credentials, client.address, (result) =>
      client.run(() => {
        if (this.over) return;
        if (!result.ok) return this.cut(result.busy ? LOGINS_BUSY : login.challenge);
        client.user = result.name;
        this.admit({ uid: admission.uid || result.name, dst: admission.dst });
      }),
    );
  }

  protected adopt(transfer: Transfer): void {
    this.transfer = transfer;
    transfer.onCut = (refusal) => this.client.run(() => this.cut(refusal));
  }

  /** Finishes the transfer, so no bytes may be spent after this call. */
  protected release(): void {
    const { transfer } = this;
    this.over = true;
    this.transfer = undefined;
    if (transfer) transfer.finish();
    else this.withdraw?.();
    this.withdraw = undefined;
    this.dialing?.abort();
    this.dialing = undefined;
  }

  /** Opens a connection for `use`, or for `discard` if the stage ends first. */
  protected dial<T>(
    open: (signal: AbortSignal) => Promise<T>,
    use: (opened: T) => void,
    discard: (opened: T) => unknown,
  ): void {
    this.dialing = new AbortController();
    this.client.idleMs = 0;
    open(this.dialing.signal).then(
      (opened) =>
        this.client.run(() => {
          this.dialing = undefined;
          this.client.idleMs = 0;
          if (this.over || this.client.socket.destroyed) discard(opened);
          else use(opened);
        }),
      (error: unknown) => this.client.run(() => this.upstreamFailed(error)),
    );
  }

  protected tickDial(): void {
    if (this.client.idleMs <= this.client.listener.timeouts.connectMs) return;
    this.upstreamFailed(new NoticeError(UPSTREAM_TIMEOUT, 'connect_timeout= sets this wait'));
  }

  protected upstreamFailed(error: unknown): void {
    if (this.over) return;
    const notice = upstreamNotice(error);
    this.client.listener.upstreamFailed(notice, error);
    this.cut(notice);
  }

  private admit({ uid, dst, id }: Request): void {
    const { client } = this;
    const request = { uid, dst, id, address: client.address };
    this.withdraw = client.listener.gate.admit(request, (outcome) =>
      client.run(() => this.decided(outcome)),
    );
  }

  private decided(outcome: Transfer | Refusal): void {
    this.withdraw = undefined;
    if (!outcome.ok) return this.cut(outcome);
    if (this.over) return outcome.finish();
    this.client.idleMs = 0;
    this.adopt(outcome);
    this.admitted(outcome);
  }
}
