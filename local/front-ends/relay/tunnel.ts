import type { Socket } from 'node:net';
import type { Transfer } from '../../gate.js';
import type { Client } from './client.js';
import { closeGently, closeUpstream } from './closing.js';
import { MeteredStage } from './metered-stage.js';
import type { Notice } from './notices.js';
import { Pump } from './pump.js';

/** A tunnel begins with messages in the protocol that asked for it. They are not metered. */
export interface Opening {
  connect(signal: AbortSignal): Promise<Socket>;
  accepted?(transfer: Transfer): Buffer;
  refused?(notice: Notice): Buffer;
}

/** A connection that is relayed both ways, every byte of it metered. */
export class Tunnel extends MeteredStage {
  private pumps: { readonly up: Pump; readonly down: Pump } | undefined;
  private movesSeen = 0;

  constructor(
    client: Client,
    private readonly opening?: Opening,
  ) {
    super(client);
  }

  /** Relays between the client and an upstream that is connected, after `handshake` to the client. */
  relay(transfer: Transfer, upstream: Socket, handshake: Buffer | undefined): void {
    const { client } = this;
    client.enter(this);
    this.adopt(transfer);
    const up = new Pump(client.socket, 'up', transfer, client);
    const down = new Pump(upstream, 'down', transfer, client);
    this.pumps = { up, down };
    client.replaceSocket(up.source);
    client.guard(down.source);
    // An upstream that closes in good order has ended both directions, and the client's close follows.
    down.source.on('close', (failed) => (failed || !down.source.readableEnded) && this.cut());
    if (handshake) client.socket.write(handshake);
    up.start(down.source);
    down.start(up.source);
  }

  tick(): void {
    const { client, pumps } = this;
    if (this.dialing) this.tickDial();
    if (!pumps) return;
    const moves = pumps.up.moves + pumps.down.moves;
    if (moves !== this.movesSeen || pumps.up.waiting || pumps.down.waiting) client.idleMs = 0;
    this.movesSeen = moves;
    if (client.idleMs > client.listener.timeouts.tunnelIdleMs) this.cut();
  }

  cut(notice?: Notice): void {
    if (this.over) return;
    this.abandon();
    const answer = notice && !this.pumps && this.opening?.refused?.(notice);
    if (answer) this.client.socket.write(answer);
    closeGently(this.client);
  }

  abandon(): void {
    if (this.over) return;
    this.release();
    if (!this.pumps) return;
    this.pumps.up.stop();
    this.pumps.down.stop();
    closeUpstream(this.pumps.down.source, this.client.listener.timeouts);
  }

  protected admitted(transfer: Transfer): void {
    const opening = this.opening!;
    this.dial(
      (signal) => opening.connect(signal),
      (upstream) => this.relay(transfer, upstream, opening.accepted?.(transfer)),
      (upstream) => upstream.destroy(),
    );
  }
}
